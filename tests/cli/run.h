/* Runs the vershm command as a user does, and judges what comes out. */
#ifndef TESTS_CLI_RUN_H
#define TESTS_CLI_RUN_H

#include "support.h"

/* The test's store. */
#define STORE store_path()

/* A string literal as bytes, NULs included. */
#define BYTES(literal) vershm_mem(literal, sizeof(literal) - 1)

struct setup {
    const char *program; /* Another than vershm. */
    vershm_bytes input;
    bool input_stays_open; /* Standard input is a pipe, written through run.input. */
    bool on_terminal;      /* Standard output and error are one terminal, read into run.out. */
    void (*prepare)(void); /* Runs in the child, just before the exec. */
};

struct run {
    pid_t pid;
    int input;
    int out_fd;
    int err_fd;
    bool on_terminal;
    /* Once it has finished. The texts are terminated, and last until the test ends. */
    int code; /* The exit code, or minus the signal that it died of. */
    const char *out;
    size_t out_size;
    const char *err;
};

/* The path of the command under test. */
const char *vershm_program(void);
/* The path of a file in the source tree. */
const char *source_path(const char *name);

struct run start_words(struct setup setup, const char *const *words);
/* Closes the input and waits. */
struct run finish(struct run started);

#define start_with(setup, ...) start_words(setup, (const char *[]){__VA_ARGS__, NULL})
#define start(...) start_with((struct setup){0}, __VA_ARGS__)
#define run_with(setup, ...) finish(start_with(setup, __VA_ARGS__))
#define run(...) finish(start(__VA_ARGS__))
#define run_fed(bytes, ...) run_with((struct setup){.input = (bytes)}, __VA_ARGS__)
#define run_on_terminal(...) run_with((struct setup){.on_terminal = true}, __VA_ARGS__)
#define run_after(step, ...) run_with((struct setup){.prepare = (step)}, __VA_ARGS__)

/* It succeeded, said nothing, and printed exactly this (or with NULL, anything). */
#define must_print(result, text) must_print_at(__FILE__, __LINE__, (result), (text))
/* It ended with the code, printed no data, and its message holds the text. */
#define must_refuse(result, code, text) must_refuse_at(__FILE__, __LINE__, (result), (code), (text))
#define must_contain(text, part) must_contain_at(__FILE__, __LINE__, (text), (part))

/* These return the output, and the message. */
const char *must_print_at(const char *file, int line, struct run result, const char *text);
const char *must_refuse_at(const char *file, int line, struct run result, int code,
                           const char *text);
/* Returns where part ends. */
const char *must_contain_at(const char *file, int line, const char *text, const char *part);

/* What a running command has written so far. */
const char *text_of(int fd);
void send_input(const struct run *started, vershm_bytes bytes);

/* Lasts until the test ends. */
const char *format(const char *pattern, ...) PRINTF_LIKE(1);
const char *repeated(char byte, size_t count);
size_t count_of(const char *text, const char *part);

/* Writes a file in the test's directory; returns its path. */
const char *write_file(const char *name, vershm_bytes content);
bool exists(const char *path);

/* Whether the process has ended, reaped or not. */
bool is_gone(pid_t pid);
/* Waits until the process sleeps with the test's store open. */
void await_asleep(pid_t pid);

/* Takes the lock in a transaction, which it returns. */
vershm_txn *hold(vershm *db, const char *key, vershm_lock_mode mode);

/* Adds count records of 100 bytes. */
void fill(vershm *db, unsigned count);

/* Copies the store's file; returns the copy's path. */
const char *copy_store(const char *name);

#endif
