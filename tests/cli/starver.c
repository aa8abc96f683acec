#include "starver.h"

#include "support.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

__attribute__((weak)) void asan_init(void) __asm__("__asan_init");

struct starvation *starvation_new(void)
{
    const char *path = temp_path("starvation");
    int fd = open(path, O_RDWR | O_CREAT | O_EXCL, 0600);
    must_ge(fd, 0);
    must_eq(ftruncate(fd, sizeof(struct starvation)), 0);
    struct starvation *plan = mmap(NULL, sizeof *plan, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    must(plan != MAP_FAILED);
    close(fd);
    setenv(STARVATION_VARIABLE, path, true);
    return plan;
}

void starvation_arm(struct starvation *plan, uint32_t target, bool lasting)
{
    plan->seen = 0;
    plan->failed = 0;
    plan->target = target;
    plan->lasting = lasting;
    plan->armed = true;
}

bool be_thorough(void)
{
    enum { TIME_LIMIT_S = 1500 };
    bool thorough = getenv("VERSHM_THOROUGH") != NULL;
    if (thorough)
        test_time_limit(TIME_LIMIT_S);
    return thorough;
}

void need_address_limits(void)
{
    if (asan_init)
        cr_skip_test("AddressSanitizer needs an unlimited address space");
}
