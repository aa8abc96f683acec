/* The mixer's calls on ranges, in an ordered store.
 *
 * The checker needs no notion of a range: a scan is logged as a read of each hot key in the part
 * that it covered, whether it visited that key or not. A phantom then closes a cycle. */
#ifndef TESTS_MIXER_RANGE_H
#define TESTS_MIXER_RANGE_H

#include "mixer.h"

/* Like mixer_open() and mixer_finish(), for records that last or expire. */
struct mixer mixer_open_ordered(enum mix mix, enum life life, uint32_t op_limit);
uint32_t mixer_finish_ordered(struct mixer *mixer);

/* Makes a call on a range, or any other. */
void mixer_step_ordered(struct mixer *mixer);

/* After a scan that covered these keys, and has logged those that it visited from access `since`
 * on: it read the others as missing. */
void op_log_gaps(struct op *op, uint32_t since, uint32_t first, uint32_t end);

#endif
