/* The history of a run: each call, when it began and ended, and what it saw and did to which keys.
 * It lies in shared memory and needs no lock, as only one puppet runs at a time. */
#ifndef STEPS_HISTORY_H
#define STEPS_HISTORY_H

#include "harness/puppet.h"

enum { KEYS = 128, MAX_EVENTS = 2048, MAX_ACCESSES = 16384, MAX_TENURES = 256 };
enum { LANES = MAX_PUPPETS + 1 };
#define PENDING UINT32_MAX /* When a call ends whose process was killed in it. */

/* A deadline is a tick of the wall clock, and a time to live a number of ticks; or one of these. */
enum { FOREVER = 0, KEEP = UINT16_MAX };

/* A value is known by a number that no other write uses, or by the integer that it spells. 0 stands
 * for a missing record, as a value and as a version. */
enum seen {
    SEEN_NOTHING,
    SEEN_PRESENT,
    SEEN_VERSION,
    SEEN_OTHER,  /* Any version but this one. */
    SEEN_RECORD, /* Value and version. */
    SEEN_FLOOR,  /* Missing, and never had a version above this one. */
};

enum effect {
    EFFECT_NONE,
    EFFECT_PUT,
    EFFECT_DELETE,
    EFFECT_ADD,   /* Of one. Its deadline is for a record that it creates. */
    EFFECT_TOUCH, /* The deadline alone. */
    EFFECT_RAISE, /* The version alone, if the record exists. */
};

struct access {
    uint32_t key;
    enum seen seen;
    uint32_t seen_value;
    uint32_t seen_version;
    enum effect effect;
    uint32_t value; /* 0: unknown, as for the next. */
    uint32_t version;
    uint16_t deadline;
    uint16_t seen_deadline;
    bool saw_deadline;
};

/* An event's accesses apply in order, and several may have one key. */
enum event_kind {
    EVENT_VOID,   /* It failed, and must have changed nothing. */
    EVENT_READS,  /* Each access has a moment of its own, ordered only within its key. */
    EVENT_ATOMIC, /* One moment for all, in the order of all such events. */
    EVENT_BACKUP,
    EVENT_CLEAR, /* Deletes its one key, or every key if it names none, each at any moment. */
};

/* How an atomic event stands to a record that expires: see record.h. */
enum footing {
    FOOTING_WRITE,     /* One CAS. */
    FOOTING_READ_ONLY, /* A transaction that neither writes nor locks. */
    FOOTING_CLAIMS,    /* Any other transaction of several keys, or with locks. */
};

struct event {
    const char *name;
    enum event_kind kind;
    unsigned lane; /* The puppet's index, or 0 for the test itself. */
    uint32_t began;
    uint32_t ended;
    uint32_t began_tick;
    uint32_t ended_tick;
    enum footing footing;
    vershm_status status;
    struct access *accesses;
    uint32_t count;
};

/* A request for a pessimistic lock on a key. It may be in force from `asked` to `released`, and
 * surely is from `granted` to `releasing`. What has not happened is PENDING. */
struct tenure {
    unsigned lane;
    uint32_t key;
    bool shared;
    uint32_t asked_tick;
    uint32_t asked;
    uint32_t granted;
    uint32_t releasing;
    uint32_t released;
};

struct tenures {
    uint32_t count;
    struct tenure all[MAX_TENURES];
};

struct history {
    uint32_t evicts;      /* The store's option. */
    uint32_t died[LANES]; /* 0: it was not killed. */
    struct tenures tenures;
    bool stalled_at_cut; /* A backup was, before it had looked for writes under way. */
    uint32_t clock;
    uint32_t event_count;
    uint32_t access_count;
    struct event events[MAX_EVENTS];
    struct access accesses[MAX_ACCESSES];
};
extern struct history *history;

void history_reset(void);

/* Adds a call that is pending. Its process alone may add accesses or change them until it ends. */
struct event *history_begin(const char *name, enum event_kind kind);
void history_set(struct event *event, const struct access *accesses, uint32_t count);
void history_end(struct event *event, vershm_status status);

/* Just after a request has begun, and has ended. The keys have a bit each. */
void history_ask_locks(uint64_t keys, bool shared);
void history_grant_locks(uint64_t keys);

/* The process's locks have ended, at some time since its last event began. */
void history_release_locks(void);
void history_note_death(unsigned lane);

/* To go back to a moment since which only one lane has made calls. */
struct history_mark {
    uint32_t clock;
    uint32_t event_count;
    struct event *pending; /* The lane's call at that moment, or NULL. */
    struct event as_it_was;
    struct tenures tenures;
};
struct history_mark history_mark(unsigned lane);
void history_rewind(const struct history_mark *mark);

/* The lanes have a bit each. */
bool history_has(vershm_status status, uint64_t lanes);
void history_print(void);

/* Fails unless each record is linearizable, and transactions, writes and backups are strictly
 * serializable (order.c). A pending call may have taken effect or not, but only as a whole.
 * record.h says when a record may go without a delete, and when it must.
 *
 * A backup that stalled at its cut may hold a single write that was under way then, and lack a
 * later one that had read the value before it. It is then ordered among the writes alone. */
void history_must_be_serial(void);

#endif
