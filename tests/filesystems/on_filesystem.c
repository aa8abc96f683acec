/* on_filesystem TYPE PROGRAM [ARGUMENT...]
 *
 * Runs a test program with VERSHM_TEST_TMP on a fresh tmpfs, ext4, xfs, btrfs or overlayfs. Where
 * the machine cannot mount one, it reports a skip in TAP instead. */
#include "mount.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* A directory of our own making would outlast a kill, so a private tmpfs covers one that exists. */
#define STAGE "/dev/shm"
#define MOUNT_POINT STAGE "/filesystem"

static enum mount_outcome mount_for_test(const char *type, const char **directory)
{
    if (!try_mount_namespace())
        return MOUNT_UNAVAILABLE;
    enum mount_outcome outcome = mount_fresh("tmpfs", STAGE);
    if (outcome != MOUNT_DONE)
        return outcome;
    if (mkdir(MOUNT_POINT, 0755) != 0) {
        perror(MOUNT_POINT);
        exit(EXIT_FAILURE);
    }
    *directory = MOUNT_POINT;
    if (strcmp(type, "overlayfs") != 0)
        return mount_fresh(type, MOUNT_POINT);
    *directory = MOUNT_POINT "/merged";
    outcome = mount_layers(MOUNT_POINT);
    return outcome == MOUNT_DONE ? mount_overlay(MOUNT_POINT) : outcome;
}

int main(int argc, char *argv[])
{
    if (argc < 3) {
        fputs("usage: on_filesystem TYPE PROGRAM [ARGUMENT...]\n", stderr);
        return EXIT_FAILURE;
    }
    const char *directory = NULL;
    switch (mount_for_test(argv[1], &directory)) {
    case MOUNT_UNAVAILABLE:
        printf("1..0 # SKIP %s\n", mount_problem());
        return EXIT_SUCCESS;
    case MOUNT_FAILED:
        fprintf(stderr, "on_filesystem: %s\n", mount_problem());
        return EXIT_FAILURE;
    case MOUNT_DONE:
        break;
    }
    if (setenv("VERSHM_TEST_TMP", directory, true) == 0)
        execvp(argv[2], &argv[2]);
    perror(argv[2]);
    return EXIT_FAILURE;
}
