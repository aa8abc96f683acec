/* Criterion sets up libgit2 in each test's process, only to show how two values differ in
 * assertions that no test here uses. That reads all of the system's certificates, which takes
 * longer than most tests do. These definitions come before libgit2's own. */

int git_libgit2_init(void);
int git_libgit2_shutdown(void);

int git_libgit2_init(void)
{
    return 1;
}

int git_libgit2_shutdown(void)
{
    return 0;
}
