/* What the models share.
 *
 * A statement that touches shared memory once is one step, as in the C. Spin tries every order of
 * the steps and is not fair, so a process may halt at any step, for any time or for good. Memory is
 * sequentially consistent: the models check protocols, not memory orders.
 *
 * SOAK widens a model's bounds. Every other macro that one tests for breaks the protocol on
 * purpose, and meson.build lists what Spin must then find.
 *
 * Locals are cleared as soon as they are spent, so that states which differ only in them merge. */

/* A promise is a variable that stays 0. Spin prints its name with the assertion that failed. */
#define promise bit
#define require(name, condition) assert((condition) || name)

/* Sets of processes, as bits. The last three are about the process whose number is `me`. */
#define bit_of(id) (1 << (id))
#define is(set) ((set) & bit_of(me))
#define add_to(set) set = set | bit_of(me)
#define remove_from(set) set = set & ~bit_of(me)

promise nobody_is_stuck;
byte unfinished; /* Processes that have yet to reach their end. */
#define start(process) run process; unfinished++

inline judge_at_rest() {
    timeout -> require(nobody_is_stuck, unfinished == 0)
}
