/* What happens when memory runs out.
 *
 * Most code here takes allocation for granted, and so does Jansson: its lexer ignores a failure and
 * runs past its buffer. So neither is shown one. The allocator calls out_of_memory(), which leaves
 * the work at once. */
#ifndef BASE_SHORTAGE_H
#define BASE_SHORTAGE_H

#include <stdbool.h>
#include <stddef.h>

/* The stack that a thread needs. The deepest use is Jansson's, on 2,048 levels of JSON. */
enum { STACK_BYTES = 1 << 20 };

/* Reserves the stack and takes over Jansson's allocations. Call it before any use of Jansson. */
void shortage_start(void);

/* Leaves this thread's innermost within_memory(). Outside one, says that nothing was changed and
 * exits with CODE_SYSTEM: so it must not be reached there after a write, or in the gateway. */
_Noreturn void out_of_memory(void);

/* Runs work, and returns false if it was left for lack of memory. The Jansson values that it made
 * are then freed; whatever else it holds must be reachable from context, for the caller to free.
 * work must not allocate in a callback of libvershm or libmicrohttpd, which cannot be left so. */
bool within_memory(void (*work)(void *context), void *context);

/* Calls out_of_memory() unless the process could take this much more. For what allocates out of our
 * sight, and cannot stand a failure. */
void require_room(size_t bytes);

/* Has tidy called before that message and exit. NULL: nothing. */
void before_shortage_exit(void (*tidy)(void));

#endif
