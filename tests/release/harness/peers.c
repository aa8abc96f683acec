#include "peers.h"

#include <linux/magic.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

void need_first_release(void)
{
    if (file_size(FIRST_LIBRARY) == 0)
        cr_skip_test("no git history here holds release 1.0");
    if (filesystem_of(test_dir()) == OVERLAYFS_SUPER_MAGIC)
        cr_skip_test("release 1.0 does not work on overlayfs");
    /* LD_PRELOAD cannot name a path with a space, as the build directory's may be. */
    must_eq(symlink(FIRST_LIBRARY, temp_path("first.so")), 0);
}

void tell(struct peer peer, enum verb verb, const char *text, int64_t number)
{
    struct request request = {.verb = verb, .number = number};
    must_le(snprintf(request.text, sizeof request.text, "%s", text), sizeof request.text - 1);
    must_eq(send(peer.socket, &request, sizeof request, MSG_NOSIGNAL), sizeof request);
}

static bool replies_within(struct peer peer, int timeout_ms)
{
    return poll(&(struct pollfd){.fd = peer.socket, .events = POLLIN}, 1, timeout_ms) > 0;
}

struct reply hear(struct peer peer)
{
    struct reply reply;
    must(replies_within(peer, 2 * PATIENCE_MS));
    must_eq(read(peer.socket, &reply, sizeof reply), sizeof reply);
    return reply;
}

int64_t must_hear_at(const char *file, int line, struct peer peer, vershm_status expected)
{
    struct reply reply = hear(peer);
    if (reply.status != expected)
        fail_at(file, line, "a peer got \"%s\", not \"%s\": %s", vershm_strerror(reply.status),
                vershm_strerror(expected), reply.text);
    return reply.number;
}

struct peer peer_start(enum release release)
{
    const char *first = temp_path("first.so");
    int sockets[2];
    must_eq(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, sockets), 0);
    struct peer peer = {child_fork(), sockets[0]};
    if (peer.pid == 0) {
        must_eq(dup2(sockets[1], STDIN_FILENO), STDIN_FILENO);
        must(release == PRESENT || setenv("LD_PRELOAD", first, true) == 0);
        execl(PEER_PROGRAM, "peer", (char *)NULL);
        fail("cannot run %s", PEER_PROGRAM);
    }
    close(sockets[1]);
    tell(peer, PEER_LIBRARY, "", 0);
    must_eq(strcmp(hear(peer).text, first) == 0, release == FIRST);
    return peer;
}

struct peer peer_open(enum release release)
{
    struct peer peer = peer_start(release);
    must_do(peer, PEER_OPEN, store_path(), 0);
    return peer;
}

void peer_end(struct peer peer)
{
    must_eq(shutdown(peer.socket, SHUT_RDWR), 0);
    child_join(peer.pid);
    close(peer.socket);
}

void peer_kill(struct peer peer)
{
    child_kill(peer.pid);
    close(peer.socket);
}

void must_be_clean_to_both(const char *path)
{
    for (enum release release = 0; release < RELEASES; release++) {
        struct peer peer = peer_start(release);
        must_do(peer, PEER_OPEN, path, 0);
        must_eq(must_do(peer, PEER_CHECK, "", 0), 0);
        must_do(peer, PEER_RECLAIM, "", 0);
        must_eq(must_do(peer, PEER_CHECK, "", 0), 0);
        peer_end(peer);
    }
}
