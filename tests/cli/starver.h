/* For tests that keep the command short of memory. VERSHM_STARVED is the path of vershm-starved. */
#ifndef TESTS_CLI_STARVER_H
#define TESTS_CLI_STARVER_H

#include "starvation.h"

/* Each vershm-starved that the test starts from now on follows this plan. */
struct starvation *starvation_new(void);

/* Starts the count again. */
void starvation_arm(struct starvation *plan, uint32_t target, bool lasting);

/* Whether to try every case, as the soak does, and not a sample. Gives the test the time for it. */
bool be_thorough(void);

/* Skips the test under a sanitizer, which cannot live with a limit on the address space. */
void need_address_limits(void);

#endif
