#include "base/shortage.h"

#include "base/message.h"

#include <jansson.h>
#include <setjmp.h>
#include <stdalign.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>

/* Stands before each of Jansson's blocks, and links those of one scope in a ring. */
struct link {
    alignas(max_align_t) struct link *previous;
    struct link *next;
};

/* One call of within_memory(). */
struct scope {
    jmp_buf exit;
    struct link blocks;
    struct scope *outer;
};

static _Thread_local struct scope *innermost;
static void (*tidy_up)(void);

static void leave_ring(const struct link *link)
{
    link->previous->next = link->next;
    link->next->previous = link->previous;
}

static void *allocate_for_jansson(size_t size)
{
    struct link *block = size <= SIZE_MAX - sizeof *block ? malloc(sizeof *block + size) : NULL;
    if (!block)
        out_of_memory();
    *block = (struct link){block, block};
    if (innermost) {
        *block = (struct link){&innermost->blocks, innermost->blocks.next};
        block->previous->next = block->next->previous = block;
    }
    return block + 1;
}

static void free_for_jansson(void *memory)
{
    if (!memory)
        return;
    struct link *block = (struct link *)memory - 1;
    leave_ring(block);
    free(block);
}

void out_of_memory(void)
{
    if (!innermost) {
        if (tidy_up)
            tidy_up();
        exit(fail(CODE_SYSTEM, "out of memory (nothing was changed)"));
    }
    for (struct link *block = innermost->blocks.next, *next; block != &innermost->blocks;
         block = next) {
        next = block->next;
        free(block);
    }
    longjmp(innermost->exit, 1);
}

bool within_memory(void (*work)(void *context), void *context)
{
    struct scope scope;
    scope.blocks = (struct link){&scope.blocks, &scope.blocks};
    scope.outer = innermost;
    if (setjmp(scope.exit) != 0) {
        innermost = scope.outer;
        return false;
    }
    innermost = &scope;
    work(context);
    leave_ring(&scope.blocks);
    innermost = scope.outer;
    return true;
}

void before_shortage_exit(void (*tidy)(void))
{
    tidy_up = tidy;
}

void require_room(size_t bytes)
{
    void *room = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (room == MAP_FAILED)
        out_of_memory();
    munmap(room, bytes);
}

__attribute__((noinline)) static void touch_stack(void)
{
    volatile char depth[STACK_BYTES];
    depth[0] = 0;
    (void)depth[0];
}

/* The main thread's stack grows on demand, and gives SIGSEGV when there is no address space left to
 * grow into. So it grows now. */
static void reserve_stack(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_STACK, &limit) != 0 || limit.rlim_cur / 2 < STACK_BYTES)
        return;
    require_room(STACK_BYTES);
    touch_stack();
}

void shortage_start(void)
{
    reserve_stack();
    json_set_alloc_funcs(allocate_for_jansson, free_for_jansson);
}
