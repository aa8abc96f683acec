/* Real time would take an edge for each pair of operations. Instead each instant is a node too: it
 * precedes the next instant and the operation that begins then, and follows those that end then. */
#include "precedence.h"

#include <stdlib.h>

struct edge {
    uint32_t to;
    uint32_t next; /* From the same node. Edge 0 stands for none. */
};

struct precedence {
    uint32_t op_count; /* Nodes from here on are instants. */
    uint32_t node_count;
    uint32_t edge_count;
    uint32_t *first_edge;
    struct edge *edges;
};

void precedence_add(struct precedence *graph, op_id before, op_id after)
{
    if (before == NO_OP || after == NO_OP || before == after)
        return;
    graph->edges[++graph->edge_count] = (struct edge){after, graph->first_edge[before]};
    graph->first_edge[before] = graph->edge_count;
}

struct precedence *precedence_new(const struct history *history)
{
    enum { TIME_EDGES = 3, EDGES_PER_ACCESS = 2 };
    struct precedence *graph = calloc(1, sizeof *graph);
    must(graph);
    uint32_t count = history->length;
    graph->op_count = count;
    graph->node_count = 2 * count + 1;
    graph->first_edge = calloc(graph->node_count, sizeof *graph->first_edge);
    graph->edges = calloc((size_t)count * (TIME_EDGES + EDGES_PER_ACCESS * MAX_ACCESSES) + 1,
                          sizeof *graph->edges);
    must(graph->first_edge && graph->edges);

    for (op_id id = 0; id < count; id++) {
        uint32_t end = op_end_time(&history->ops[id]);
        precedence_add(graph, count + id, count + id + 1);
        precedence_add(graph, count + id, id);
        if (end != NEVER)
            precedence_add(graph, id, count + end);
    }
    return graph;
}

void precedence_free(struct precedence *graph)
{
    free(graph->first_edge);
    free(graph->edges);
    free(graph);
}

enum mark { UNSEEN, ON_PATH, DONE };

struct step {
    uint32_t node;
    uint32_t edge; /* The next to follow. */
};

/* Depth first, from instant 0, which reaches every node. */
static op_id search(const struct precedence *graph, enum mark *marks, struct step *path)
{
    struct step *top = path + 1;
    *top = (struct step){graph->op_count, graph->first_edge[graph->op_count]};
    while (top > path) {
        if (top->edge == 0) {
            marks[top->node] = DONE;
            top--;
            continue;
        }
        struct edge edge = graph->edges[top->edge];
        top->edge = edge.next;
        /* Instants alone form no cycle, so the path's last operation is on this one. */
        if (marks[edge.to] == ON_PATH) {
            while (top->node >= graph->op_count)
                top--;
            return top->node;
        }
        if (marks[edge.to] == UNSEEN) {
            marks[edge.to] = ON_PATH;
            *++top = (struct step){edge.to, graph->first_edge[edge.to]};
        }
    }
    return NO_OP;
}

op_id precedence_find_cycle(const struct precedence *graph)
{
    enum mark *marks = calloc(graph->node_count, sizeof *marks);
    struct step *path = calloc((size_t)graph->node_count + 1, sizeof *path);
    must(marks && path);
    op_id found = search(graph, marks, path);
    free(marks);
    free(path);
    return found;
}
