/* The run as a whole: its seed, its directory and each test's time limit.
 *
 * Criterion runs each test in a worker, a new execution of this program that never reaches main().
 * So main() hands things down in the environment, and a constructor picks them up. */
#include "support.h"

#include <criterion/options.h>
#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#define RUN_DIR_VARIABLE "VERSHM_TEST_RUN_DIR"
#define SHM_ROOM_BYTES ((uint64_t)2 << 30)
enum { DEFAULT_TIME_LIMIT_S = 120, DIR_MODE = 0755, OPEN_DIRS = 16 };

static pid_t worker;
static timer_t watchdog;
static char worker_dir[PATH_MAX];
static char finding_path[PATH_MAX]; /* Exists once a sanitizer has reported on any worker. */

static noreturn void give_up(const char *what)
{
    perror(what);
    _exit(EXIT_FAILURE);
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *place)
{
    (void)status, (void)kind, (void)place;
    remove(path);
    return 0;
}

static void remove_tree(const char *path)
{
    nftw(path, remove_entry, OPEN_DIRS, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
}

static void make_dir_in(const char *parent, const char *name, char path[PATH_MAX])
{
    snprintf(path, PATH_MAX, "%s/%s.XXXXXX", parent, name);
    if (!mkdtemp(path) || chmod(path, DIR_MODE) != 0)
        give_up(path);
}

uint64_t test_seed(void)
{
    const char *text = getenv("VERSHM_SEED");
    return text ? strtoull(text, NULL, 0) : 0;
}

bool in_test_thread(void)
{
    return getpid() == worker && gettid() == worker;
}

const char *test_dir(void)
{
    return worker_dir;
}

void test_time_limit(unsigned seconds)
{
    struct itimerspec limit = {.it_value.tv_sec = seconds};
    if (timer_settime(watchdog, 0, &limit, NULL) != 0)
        give_up("timer_settime");
}

static void on_time_limit(int signal_number)
{
    static const char message[] = "A test ran out of time; it is reported as a crash.\n";
    (void)signal_number;
    if (write(STDERR_FILENO, message, sizeof message - 1) < 0)
        _exit(EXIT_FAILURE);
    raise(SIGKILL);
}

static void name_finding(const char *run_dir)
{
    snprintf(finding_path, sizeof finding_path, "%.*s/finding", PATH_MAX / 2, run_dir);
}

/* Every sanitizer calls this at the end of a report. Criterion ignores the exit status of a worker
 * whose test has passed, so a leak or a data race would fail nothing. */
void on_sanitizer_report(const char *summary) __asm__("__sanitizer_report_error_summary");
void on_sanitizer_report(const char *summary)
{
    struct iovec line[] = {{(void *)summary, strlen(summary)}, {(void *)"\n", 1}};
    /* Raw calls, which pass by the sanitizer's own wrappers. */
    syscall(SYS_writev, STDERR_FILENO, line, COUNT_OF(line));
    if (getpid() == worker)
        syscall(SYS_mkdirat, AT_FDCWD, finding_path, DIR_MODE);
}

static void end_worker(void)
{
    if (getpid() == worker)
        remove_tree(worker_dir);
}

__attribute__((constructor)) static void begin_worker(void)
{
    const char *run_dir = getenv(RUN_DIR_VARIABLE);
    if (!run_dir)
        return;
    worker = getpid();
    make_dir_in(run_dir, "test", worker_dir);
    name_finding(run_dir);
    unsetenv(RUN_DIR_VARIABLE);
    atexit(end_worker);

    /* A timer of its own leaves alarm() and SIGALRM to the tests, and children do not inherit it.
     */
    struct sigaction action = {.sa_handler = on_time_limit};
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGXCPU};
    if (sigaction(SIGXCPU, &action, NULL) != 0 ||
        timer_create(CLOCK_MONOTONIC, &event, &watchdog) != 0)
        give_up("timer_create");
    test_time_limit(DEFAULT_TIME_LIMIT_S);
}

static const char *temporary_root(void)
{
    const char *chosen = getenv("VERSHM_TEST_TMP");
    if (chosen)
        return chosen;
    struct statvfs shm;
    bool roomy = statvfs("/dev/shm", &shm) == 0 && shm.f_bavail * shm.f_frsize >= SHM_ROOM_BYTES;
    return roomy && access("/dev/shm", W_OK) == 0 ? "/dev/shm" : "/tmp";
}

static void choose_seed(void)
{
    uint32_t seed;
    char text[16];
    if (getrandom(&seed, sizeof seed, 0) != sizeof seed)
        give_up("getrandom");
    snprintf(text, sizeof text, "%" PRIu32, seed);
    setenv("VERSHM_SEED", text, false);
    fprintf(stderr, "VERSHM_SEED=%" PRIu64 "\n", test_seed());
}

static bool run_tests(struct criterion_test_set *tests)
{
    char run_dir[PATH_MAX];
    choose_seed();
    make_dir_in(temporary_root(), "vershm-tests", run_dir);
    setenv(RUN_DIR_VARIABLE, run_dir, true);
    bool passed = criterion_run_all_tests(tests);
    name_finding(run_dir);
    if (access(finding_path, F_OK) == 0) {
        fputs("The run fails for the sanitizer's report above.\n", stderr);
        passed = false;
    }
    remove_tree(run_dir);
    return passed;
}

int main(int argc, char *argv[])
{
    struct criterion_test_set *tests = criterion_initialize();
    bool passed = !criterion_handle_args(argc, argv, true) || run_tests(tests);
    criterion_finalize(tests);
    return passed ? EXIT_SUCCESS : EXIT_FAILURE;
}
