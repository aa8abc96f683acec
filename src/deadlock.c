#include "deadlock.h"

#include <stdlib.h>

struct vertex {
    struct waiter waiter;
    uint64_t thread;
    uint32_t reached_from; /* The vertex that waits for this one. */
};

/* Vertex 0 is the actor. Those below `reached` have been reached from it. */
struct graph {
    struct vertex *vertices;
    uint32_t count;
    uint32_t reached;
};

static struct vertex vertex_read(const struct actor *actor, uint32_t id)
{
    struct vertex vertex = {.waiter = waiter_read(actor, id)};
    vertex.thread = load_seq(&client_at(actor, id)->thread);
    return vertex;
}

static void read_graph(struct actor *actor, struct graph *graph, uint32_t most, bool through_queues)
{
    graph->vertices[0] = vertex_read(actor, actor->client_id);
    graph->count = graph->reached = 1;
    for_each_client_in (id, actor, &actor->control->queued) {
        struct vertex vertex = vertex_read(actor, id);
        if (id != actor->client_id && graph->count < most && vertex.waiter.ticket &&
            !(vertex.waiter.ticket & TICKET_TRYING) &&
            (through_queues || waiter_came_before(&vertex.waiter, &graph->vertices[0].waiter)))
            graph->vertices[graph->count++] = vertex;
    }
}

/* Follows the wait of a vertex for a thread, which may hold under one handle and wait under
 * another. Returns whether that is the actor's. */
static bool follow(struct graph *graph, uint32_t from, uint64_t thread)
{
    for (uint32_t i = graph->reached; i < graph->count; i++) {
        if (graph->vertices[i].thread != thread)
            continue;
        struct vertex found = graph->vertices[i];
        found.reached_from = from;
        graph->vertices[i] = graph->vertices[graph->reached];
        graph->vertices[graph->reached++] = found;
        break;
    }
    return from != 0 && thread == graph->vertices[0].thread;
}

static bool waits_for_actor(struct actor *actor, struct graph *graph, uint32_t from,
                            bool through_queues)
{
    struct waiter waiter = graph->vertices[from].waiter;
    struct holders holders;
    if (claim_find_holders(actor, &(struct key){.hash = waiter.hash}, &holders) != VERSHM_OK)
        return false;
    for (uint32_t id = 0; (id = waiter_next_blocker(&waiter, &holders, id)) != NO_CLIENT; id++)
        if (follow(graph, from, load_seq(&client_at(actor, id)->thread)))
            return true;
    for (uint32_t i = 0; through_queues && i < graph->count; i++)
        if (waiter_yields_to(&waiter, &graph->vertices[i].waiter) &&
            follow(graph, from, graph->vertices[i].thread))
            return true;
    return false;
}

static bool path_stands(const struct actor *actor, const struct graph *graph, uint32_t last)
{
    for (uint32_t i = last; i != 0; i = graph->vertices[i].reached_from) {
        const struct waiter *waiter = &graph->vertices[i].waiter;
        if (waiter_read(actor, waiter->id).ticket != waiter->ticket ||
            !client_is_alive(actor, waiter->id))
            return false;
    }
    return true;
}

uint32_t deadlock_find(struct actor *actor, bool through_queues)
{
    /* Without memory there is no answer this time; the waiter asks again after its next slice. */
    uint32_t most = client_limit(actor) + 1;
    struct graph graph = {.vertices = malloc(most * sizeof(struct vertex))};
    if (!graph.vertices)
        return NO_CLIENT;
    read_graph(actor, &graph, most, through_queues);
    uint32_t found = NO_CLIENT;
    for (uint32_t i = 0; i < graph.reached && found == NO_CLIENT; i++)
        if (waits_for_actor(actor, &graph, i, through_queues) && path_stands(actor, &graph, i))
            found = graph.vertices[i].waiter.id;
    free(graph.vertices);
    return found;
}
