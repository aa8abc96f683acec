/* Starting the peers of peer.h, and talking to them. */
#ifndef TESTS_PEERS_H
#define TESTS_PEERS_H

#include "peer.h"
#include "support.h"

enum release { FIRST, PRESENT, RELEASES };

/* Due before any peer is started. Skips the test where release 1.0 cannot run. */
void need_first_release(void);

struct peer {
    pid_t pid;
    int socket;
};

struct peer peer_start(enum release release);
/* Starts one that has opened or created store_path(). */
struct peer peer_open(enum release release);
/* It exits normally, without closing the store. */
void peer_end(struct peer peer);
void peer_kill(struct peer peer);

void tell(struct peer peer, enum verb verb, const char *text, int64_t number);
struct reply hear(struct peer peer);

/* These return the reply's number. */
int64_t must_hear_at(const char *file, int line, struct peer peer, vershm_status expected);
#define must_hear(peer, expected) must_hear_at(__FILE__, __LINE__, (peer), (expected))
#define must_get(peer, verb, text, number, expected) \
    (tell(peer, verb, text, number), must_hear(peer, expected))
#define must_do(peer, verb, text, number) must_get(peer, verb, text, number, VERSHM_OK)

/* Each release checks the store, reclaims, and checks it again. */
void must_be_clean_to_both(const char *path);

#endif
