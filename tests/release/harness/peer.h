/* A peer is a process that uses one store as it is told, through whichever release of the library
 * it was started with. Its standard input is a socket that brings requests and takes replies. */
#ifndef TESTS_PEER_H
#define TESTS_PEER_H

#include <vershm.h>

enum { PEER_TEXT_SIZE = 1024, ACCOUNTS = 4 };

enum verb {
    PEER_LIBRARY, /* Replies with the path of the library that it runs on. */
    PEER_OPEN,    /* text: the path. number: the max_size of a new store. */
    PEER_CLOSE,
    PEER_LOCK,  /* text: the key. number: the timeout. Begins a transaction if none is open. */
    PEER_SHARE, /* The same, for a shared lock. */
    PEER_COMMIT,
    PEER_ABORT,
    PEER_TURN,  /* Waits for the lock on text; replies with how many turns have had it so far. */
    PEER_ADD,   /* text: the key. number: the delta. Replies with the sum. */
    PEER_COUNT, /* Raises the count in text until PEER_STOP. number: the way. See below. */
    PEER_STOP,
    PEER_TRANSFER, /* Replies after its first, and goes on until it is killed. number: the seed. */
    PEER_CHURN,    /* The same, but it replies after many writes, with how many found no room. */
    PEER_DIGEST,   /* Replies with a hash of all keys, values and versions. */
    PEER_BACKUP,   /* text: the path. */
    PEER_RESTORE,  /* text: the backup. The new store's path is that with RESTORED after it. */
    PEER_RECLAIM,
    PEER_CHECK, /* Replies with the number of problems. */
};

#define RESTORED ".restored"

/* A counting peer replies once another has come between its writes several times. To PEER_STOP it
 * replies with its own share of the count. */
enum way { BY_ADD, BY_VERSION, BY_TRANSACTION, BY_LOCK, BY_NAME };

/* A transfer moves money between two accounts, which begin at 0, and raises TRANSFERS in the same
 * commit. Then it raises ACKNOWLEDGED. All are decimal integers. */
#define TRANSFERS "transfers"
#define ACKNOWLEDGED "acknowledged"
static inline vershm_bytes account_key(uint64_t account)
{
    return vershm_mem(&"abcd"[account % ACCOUNTS], 1);
}

/* Churning inserts, replaces, reads and deletes the records whose keys begin with this. */
#define CHURNED "churned "

struct request {
    enum verb verb;
    int64_t number;
    char text[PEER_TEXT_SIZE];
};

struct reply {
    vershm_status status;
    int64_t number;
    char text[PEER_TEXT_SIZE]; /* On failure, the last error. */
};

#endif
