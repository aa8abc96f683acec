#include "views/lock_tree.h"

#include "base/alloc.h"
#include "base/terminal.h"

#include <inttypes.h>
#include <stdlib.h>

#define NONE SIZE_MAX
enum { MAX_INDENT_DEPTH = 12 };

/* How one of the sorted rows ties to the others. */
struct ties {
    size_t first_waiter; /* Those who wait for this row's key are the rows from here... */
    size_t key_end;      /* ...to before here. */
    size_t next_held;    /* The same client's previous held row. */
    bool placed;
};

struct client_ties {
    size_t last_held;
    bool waits;
};

struct builder {
    struct lock_row *sorted;
    size_t count;
    struct ties *ties;
    struct client_ties *clients;
    size_t *stack;
    size_t stack_size;
    struct lock_tree *tree;
};

static vershm_status add_row(const vershm_lock_info *lock, void *context)
{
    struct lock_tree *tree = context;
    tree->rows = grow(tree->rows, &tree->capacity, tree->count + 1, sizeof *tree->rows);
    tree->rows[tree->count++] = (struct lock_row){
        .client = *lock->client,
        .key = bytes_copy(lock->key),
        .shared = lock->mode == VERSHM_PESSIMISTIC_READ,
        .advisory = lock->advisory,
        .waiting = lock->waiting,
        .duration_ms = lock->duration_ms,
    };
    return VERSHM_OK;
}

static int compare_keys(const struct lock_row *left, const struct lock_row *right)
{
    int order = left->advisory - right->advisory;
    return order ? order : bytes_compare(left->key, right->key);
}

/* By key; then holders before waiters; then the oldest first. */
static int compare_rows(const void *left_row, const void *right_row)
{
    const struct lock_row *left = left_row;
    const struct lock_row *right = right_row;
    int order = compare_keys(left, right);
    if (order == 0)
        order = left->waiting - right->waiting;
    if (order == 0)
        order = (left->duration_ms < right->duration_ms) - (left->duration_ms > right->duration_ms);
    return order;
}

/* Ties the rows of the key that starts at `first`, and gives their end. */
static size_t tie_key(struct builder *builder, size_t first)
{
    struct lock_row *rows = builder->sorted;
    size_t end = first;
    size_t first_waiter = first;
    for (; end < builder->count && compare_keys(&rows[first], &rows[end]) == 0; end++)
        first_waiter += !rows[end].waiting;
    for (size_t i = first; i < end; i++) {
        struct client_ties *client = &builder->clients[rows[i].client.id];
        builder->ties[i] = (struct ties){first_waiter, end, client->last_held, false};
        if (rows[i].waiting) {
            client->waits = true;
            continue;
        }
        client->last_held = i;
        for (size_t waiter = first_waiter; waiter < end; waiter++)
            rows[i].waiters += rows[waiter].client.id != rows[i].client.id;
    }
    return end;
}

static void push(struct builder *builder, size_t index, size_t depth)
{
    if (builder->ties[index].placed)
        return;
    builder->ties[index].placed = true;
    builder->sorted[index].depth = depth;
    builder->stack[builder->stack_size++] = index;
}

/* The last first, so that they leave the stack in order. */
static void push_children(struct builder *builder, size_t index)
{
    const struct lock_row *row = &builder->sorted[index];
    if (row->waiting) {
        size_t held = builder->clients[row->client.id].last_held;
        for (; held != NONE; held = builder->ties[held].next_held)
            push(builder, held, row->depth + 1);
        return;
    }
    const struct ties *ties = &builder->ties[index];
    for (size_t waiter = ties->key_end; waiter-- > ties->first_waiter;) {
        if (builder->sorted[waiter].client.id != row->client.id)
            push(builder, waiter, row->depth + 1);
    }
}

static void place_tree(struct builder *builder, size_t root)
{
    push(builder, root, 0);
    while (builder->stack_size > 0) {
        size_t index = builder->stack[--builder->stack_size];
        builder->tree->rows[builder->tree->count++] = builder->sorted[index];
        push_children(builder, index);
    }
}

/* The store moves while it is listed, so a waiter may have no holder, and a cycle no root. */
enum root_kind { ROOT_BLOCKER, ROOT_WAITER, ROOT_OTHER };

static enum root_kind root_kind(const struct builder *builder, const struct lock_row *row)
{
    if (row->waiting)
        return ROOT_WAITER;
    return row->waiters && !builder->clients[row->client.id].waits ? ROOT_BLOCKER : ROOT_OTHER;
}

static void arrange(struct lock_tree *tree)
{
    struct builder builder = {
        .sorted = tree->rows,
        .count = tree->count,
        .ties = allocate(tree->count, sizeof(struct ties)),
        .clients = allocate(VERSHM_MAX_CLIENTS, sizeof(struct client_ties)),
        .stack = allocate(tree->count, sizeof(size_t)),
        .tree = tree,
    };
    *tree = (struct lock_tree){allocate(tree->count, sizeof *tree->rows), 0, tree->count};
    qsort(builder.sorted, builder.count, sizeof *builder.sorted, compare_rows);
    for (size_t id = 0; id < VERSHM_MAX_CLIENTS; id++)
        builder.clients[id].last_held = NONE;
    for (size_t first = 0; first < builder.count;)
        first = tie_key(&builder, first);
    for (enum root_kind kind = ROOT_BLOCKER; kind <= ROOT_OTHER; kind++) {
        for (size_t i = 0; i < builder.count; i++) {
            if (root_kind(&builder, &builder.sorted[i]) == kind)
                place_tree(&builder, i);
        }
    }
    free(builder.sorted);
    free(builder.ties);
    free(builder.clients);
    free(builder.stack);
}

vershm_status lock_tree_read(vershm *db, struct lock_tree *tree)
{
    *tree = (struct lock_tree){0};
    vershm_status status = vershm_list_locks(db, add_row, tree);
    if (status == VERSHM_OK && tree->count > 0)
        arrange(tree);
    return status;
}

void lock_tree_free(struct lock_tree *tree)
{
    for (size_t i = 0; i < tree->count; i++)
        bytes_free(tree->rows[i].key);
    free(tree->rows);
}

const char *lock_mode_name(const struct lock_row *row)
{
    return row->shared ? "shared" : "exclusive";
}

vershm_bytes client_command(const vershm_client *client)
{
    return vershm_mem(client->command, strnlen(client->command, sizeof client->command));
}

char *lock_row_text(const struct lock_row *row, enum escape_style style)
{
    const vershm_client *client = &row->client;
    int indent = row->depth ? 3 * (int)(row->depth < MAX_INDENT_DEPTH ? row->depth - 1
                                                                      : MAX_INDENT_DEPTH - 1)
                            : 0;
    const char *branch = row->depth == 0 ? "" : locale_is_utf8() ? "└─ " : "`- ";
    const char *state = client->foreign   ? ", another PID namespace"
                        : client->stopped ? ", stopped"
                                          : "";
    char blocking[48] = "";
    if (row->waiters)
        snprintf(blocking, sizeof blocking, ", blocking %zu", row->waiters);
    char *command = escaped(client_command(client), style);
    char *key = escaped(row->key, style);
    char *text = format_text(
        "%*s%s%" PRId32 " (%s%s) %s %s \"%s\", %s, for %s%s", indent, "", branch, client->pid,
        command, state, row->waiting ? "waits for" : "holds", row->advisory ? "name" : "key", key,
        lock_mode_name(row), label_duration(row->duration_ms).text, blocking);
    free(command);
    free(key);
    return text;
}
