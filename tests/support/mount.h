/* Filesystems that only this process and its children see, and that go with the last of them.
 * Nothing here asserts, so programs without Criterion can use it. */
#ifndef TESTS_MOUNT_H
#define TESTS_MOUNT_H

#include <stdbool.h>

enum mount_outcome {
    MOUNT_DONE,
    MOUNT_UNAVAILABLE, /* This machine lacks or forbids something; a test should skip. */
    MOUNT_FAILED,
};

/* Why the last call here did not succeed. */
const char *mount_problem(void);

/* Enters a mount namespace whose mounts show nowhere else. An ordinary user gets it inside a user
 * namespace, which needs a process with a single thread. The calls below need this one first. */
bool try_mount_namespace(void);

/* Mounts an empty "tmpfs", "ext4", "xfs" or "btrfs" on an existing directory. */
enum mount_outcome mount_fresh(const char *type, const char *directory);

/* Mounts room for an overlay on an existing directory, and makes "lower", "upper", "work" and
 * "merged" in it. They are on ext4, as a container's often are, or else on tmpfs. */
enum mount_outcome mount_layers(const char *directory);
/* Mounts the overlay of those layers on their "merged". */
enum mount_outcome mount_overlay(const char *directory);

#endif
