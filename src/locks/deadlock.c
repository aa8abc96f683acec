#include "locks/deadlock.h"

#include "clients/roster.h"
#include "locks/line.h"
#include "recovery/recovery.h"

#include <stdlib.h>

/* Which waiters and waits a search takes in. */
enum scope { ALL_WAITERS, OLDER_WAITERS, EARLIER_WAITERS, QUEUES_TOO };

struct vertex {
    struct waiter waiter;
    uint64_t thread;
    uint64_t born_ns;      /* 0: it does not say. */
    uint32_t reached_from; /* The vertex that waits for this one. */
    uint32_t holder;       /* The client of this one's thread that it waits for. */
};

enum { FEW_VERTICES = 8 };

/* Vertex 0 is the actor, and all have been reached from it. Once a cycle is found, vertex 0 has
 * been reached too. */
struct graph {
    struct actor *actor;
    enum scope scope;
    struct vertex *vertices;
    uint32_t count;
    uint32_t capacity;
    uint64_t reached[VERSHM_MAX_CLIENTS / 64];
    struct vertex few[FEW_VERTICES];
};

static struct vertex vertex_read(const struct actor *actor, uint32_t id)
{
    struct vertex vertex = {.waiter = waiter_read(actor, id)};
    vertex.thread = load_seq(&client_at(actor, id)->thread);
    vertex.born_ns = waiter_born_ns(actor, id);
    return vertex;
}

static bool is_older(const struct vertex *a, const struct vertex *b)
{
    return a->born_ns < b->born_ns || (a->born_ns == b->born_ns && a->waiter.id < b->waiter.id);
}

/* Where a holder's thread waits, which may be under another handle. It has no ticket if nowhere. */
static struct vertex find_wait_of(const struct actor *actor, uint32_t holder)
{
    struct vertex vertex = vertex_read(actor, holder);
    if (vertex.waiter.ticket)
        return vertex;
    struct roll roll = {.part = ROSTER_ELSEWHERE};
    for_each_in_roll (id, actor, &roll)
        if (load_seq(&client_at(actor, id)->thread) == vertex.thread)
            return vertex_read(actor, id);
    return vertex;
}

static bool is_in_scope(const struct graph *graph, const struct vertex *vertex)
{
    const struct vertex *own = &graph->vertices[0];
    uint32_t id = vertex->waiter.id;
    if (!vertex->waiter.ticket || (vertex->waiter.ticket & TICKET_TRYING) ||
        (graph->reached[id / 64] & bit_of(id)))
        return false;
    if (graph->scope == OLDER_WAITERS)
        return vertex->born_ns && is_older(vertex, own);
    return graph->scope != EARLIER_WAITERS || waiter_came_before(&vertex->waiter, &own->waiter);
}

static void add_vertex(struct graph *graph, struct vertex vertex)
{
    if (graph->count == graph->capacity) {
        uint32_t capacity = 2 * graph->count + FEW_VERTICES;
        struct vertex *more = malloc(capacity * sizeof *more);
        if (!more)
            return;
        memcpy(more, graph->vertices, graph->count * sizeof *more);
        if (graph->vertices != graph->few)
            free(graph->vertices);
        graph->vertices = more;
        graph->capacity = capacity;
    }
    graph->reached[vertex.waiter.id / 64] |= bit_of(vertex.waiter.id);
    graph->vertices[graph->count++] = vertex;
}

/* Sets *waiter to a vertex's as this search sees it, and lists the holders of its key. */
static bool read_holders(const struct graph *graph, uint32_t from, struct waiter *waiter,
                         struct holders *holders)
{
    *waiter = graph->vertices[from].waiter;
    /* A sharer waits for the other sharers too, by way of whoever is ahead of it. */
    if (graph->scope == QUEUES_TOO)
        waiter->ticket |= TICKET_EXCLUSIVE;
    return claim_find_holders(graph->actor, &(struct key){.hash = waiter->hash}, holders) ==
           VERSHM_OK;
}

static bool is_still_awaited(const struct graph *graph, const struct vertex *vertex)
{
    struct waiter waiter;
    struct holders holders;
    return read_holders(graph, vertex->reached_from, &waiter, &holders) &&
           waiter_next_blocker(&waiter, &holders, vertex->holder) == vertex->holder &&
           load_seq(&client_at(graph->actor, vertex->holder)->thread) == vertex->thread;
}

/* The vertex that waits for this one. */
static const struct vertex *waiter_for(const struct graph *graph, const struct vertex *vertex)
{
    return &graph->vertices[vertex->reached_from];
}

/* The vertices of the cycle other than the actor. */
#define for_each_on_cycle(at, graph)                                       \
    for (const struct vertex *(at) = waiter_for(graph, (graph)->vertices); \
         (at) != (graph)->vertices; (at) = waiter_for(graph, at))

static bool cycle_stands(const struct graph *graph)
{
    if (!is_still_awaited(graph, graph->vertices))
        return false;
    for_each_on_cycle (vertex, graph)
        if (!is_still_awaited(graph, vertex))
            return false;
    /* A dead waiter must go, or it could hide a longer cycle of live ones from every search. */
    for_each_on_cycle (vertex, graph)
        if (waiter_read(graph->actor, vertex->waiter.id).ticket != vertex->waiter.ticket ||
            recovery_reap(graph->actor, vertex->waiter.id))
            return false;
    return true;
}

/* Follows the waits of one vertex. Returns whether one of them closes a cycle. */
static bool follow(struct graph *graph, uint32_t from)
{
    struct waiter waiter;
    struct holders holders;
    if (!read_holders(graph, from, &waiter, &holders))
        return false;
    for (uint32_t id = 0; (id = waiter_next_blocker(&waiter, &holders, id)) != NO_CLIENT; id++) {
        struct vertex *own = graph->vertices;
        if (load_seq(&client_at(graph->actor, id)->thread) == own->thread) {
            /* By way of the queue, a sharer can wait for its own lock under another handle. */
            own->reached_from = from;
            own->holder = id;
            if ((from != 0 || graph->scope == QUEUES_TOO) && cycle_stands(graph))
                return true;
            continue;
        }
        struct vertex vertex = find_wait_of(graph->actor, id);
        vertex.reached_from = from;
        vertex.holder = id;
        if (is_in_scope(graph, &vertex))
            add_vertex(graph, vertex);
    }
    return false;
}

static bool search(struct graph *graph, enum scope scope)
{
    graph->scope = scope;
    graph->count = 0;
    memset(graph->reached, 0, sizeof graph->reached);
    add_vertex(graph, vertex_read(graph->actor, graph->actor->client_id));
    for (uint32_t from = 0; from < graph->count; from++)
        if (follow(graph, from))
            return true;
    return false;
}

static void graph_init(struct graph *graph, struct actor *actor)
{
    graph->actor = actor;
    graph->vertices = graph->few;
    graph->capacity = FEW_VERTICES;
}

static void graph_destroy(struct graph *graph)
{
    if (graph->vertices != graph->few)
        free(graph->vertices);
}

/* The youngest on the cycle; or NO_CLIENT if one of them shows no age. */
static uint32_t find_youngest(const struct graph *graph)
{
    const struct vertex *youngest = graph->vertices;
    for_each_on_cycle (vertex, graph) {
        if (!vertex->born_ns)
            return NO_CLIENT;
        if (is_older(youngest, vertex))
            youngest = vertex;
    }
    return youngest->waiter.id;
}

struct cycle deadlock_find(struct actor *actor, bool wakes_victim)
{
    struct graph graph;
    graph_init(&graph, actor);
    struct cycle cycle = {.found = search(&graph, ALL_WAITERS)};
    if (cycle.found) {
        /* The actor may be on other cycles too, and the victim of one of those. */
        uint32_t youngest = find_youngest(&graph);
        cycle.is_victim = youngest == actor->client_id || search(&graph, OLDER_WAITERS) ||
                          (youngest == NO_CLIENT && search(&graph, EARLIER_WAITERS) &&
                           find_youngest(&graph) == NO_CLIENT);
        if (cycle.is_victim) {
            cycle.waiter = waiter_for(&graph, graph.vertices)->waiter.id;
            cycle.holder = graph.vertices->holder;
        } else if (youngest != NO_CLIENT && wakes_victim) {
            line_wake(actor, youngest);
        }
    }
    graph_destroy(&graph);
    return cycle;
}

bool deadlock_runs_through_queue(struct actor *actor)
{
    struct graph graph;
    graph_init(&graph, actor);
    bool found = search(&graph, QUEUES_TOO);
    graph_destroy(&graph);
    return found;
}
