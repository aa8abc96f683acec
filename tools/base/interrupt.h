/* SIGINT, SIGTERM and SIGHUP.
 *
 * No kill can damage a store. But one whose last writer did not close it stays marked as in use,
 * and is refused after a reboot; Ctrl-C should not cost that. So a command that writes closes its
 * store first, and then dies of the signal as its parent expects. */
#ifndef BASE_INTERRUPT_H
#define BASE_INTERRUPT_H

#include <stdbool.h>

/* For a command that may sleep inside the library, where it can check no flag. The handler execs
 * this program again, which to the store is a death like any other, and the new image opens and
 * closes the store. path must last. */
void interrupt_closes_store(const char *path);

/* That new image's work. Returns if argv is not the handler's. */
void interrupt_resume(int argc, char **argv);

/* For a command that checks interrupted() as it goes. */
void interrupt_defer(void);
bool interrupted(void);

/* Sleeps until fd can be read. Returns false if interrupted() first. */
bool await_input(int fd);

/* Undoes either kind of handling. */
void interrupt_release(void);

/* Defers a signal that the caller took by other means. */
void interrupt_note(int signal_number);

/* Dies of the deferred signal, if there is one. */
void interrupt_deliver(void);

#endif
