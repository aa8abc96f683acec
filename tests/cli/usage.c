/* The command line: help, mistakes, and what all commands have in common. */
#include "run.h"

#include <unistd.h>

#include <stdio.h>
#include <sys/stat.h>

Test(usage, no_arguments_is_an_error_and_help_is_not)
{
    must_refuse(run(NULL), 2, "Usage: vershm COMMAND");
    must_contain(must_print(run("--help"), NULL), "Exit codes");
    must_print(run("--version"), format("vershm %s\n", vershm_version()));
    must_print(run("help", "put"), run("put", "-h").out);
}

Test(usage, mistyped_word_gets_a_suggestion)
{
    must_refuse(run("gte", STORE, "k"), 2, "did you mean 'get'");
    must_refuse(run("stats"), 2, "did you mean 'stat'");
    must_refuse(run("delete"), 2, "did you mean 'del'");
    must_refuse(run("set"), 2, "did you mean 'put'");
    must_refuse(run("BAKCUP"), 2, "did you mean 'backup'");
    must_refuse(run("frobnicate"), 2, "'vershm --help' lists them");
    must_refuse(run("get", STORE, "k", "--jsno"), 2, "did you mean '--json'");
    must_refuse(run("get", STORE, "k", "-json"), 2, "did you mean '--json'");
    must_refuse(run("put", STORE, "k", "-x"), 2, "after '--'");
}

Test(usage, bad_line_is_refused_before_the_store_is_touched)
{
    must_refuse(run("put", STORE, "k"), 2, "too few");
    must_refuse(run("put", STORE, "k", "two", "words"), 2, "'words'");
    must_refuse(run("put", STORE, "", "v"), 2, "1 to 1024");
    must_refuse(run("get", STORE, repeated('k', 1025)), 2, "1 to 1024");
    must_refuse(run("put", STORE, "k", "v", "--if-version"), 2, "needs a value");
    must_refuse(run("put", STORE, "k", "v", "--if-absent=no"), 2, "takes no value");
    must_refuse(run("put", STORE, "k", "v", "--if-absent", "--if-version", "1"), 2, "together");
    must_refuse(run("del", STORE, "k", "--if-version=1", "--if-version=2"), 2, "twice");
    must_refuse(run("add", STORE, "k", "1", "--min", "2", "--max", "1"), 2, "above");
    must_refuse(run("stat", STORE, "--json", "--prometheus"), 2, "together");
    must_refuse(run("check", STORE, "--mode", "600"), 2, "--salvage");
    must_refuse(run("get", STORE, "!", "--base64-key"), 2, "not base64");
}

Test(usage, malformed_number_is_refused)
{
    /* The last two would wrap to, or be, the version that means "do not check". */
    const char *versions[] = {
        "", "-1", "1x", " 1", "1.0", "18446744073709551615", "18446744073709551616"};
    for (size_t i = 0; i < COUNT_OF(versions); i++)
        must_refuse(run("put", STORE, "k", "v", "--if-version", versions[i]), 2, "--if-version");
    const char *deltas[] = {
        "", "+", "1.5", "-.5", "0x10", "9223372036854775808", "-9223372036854775809"};
    for (size_t i = 0; i < COUNT_OF(deltas); i++)
        must_refuse(run("add", STORE, "k", deltas[i]), 2, "DELTA");
    const char *durations[] = {"", "s", "-1s", "3x", "1.s", "25d", "99999999999999999999s"};
    for (size_t i = 0; i < COUNT_OF(durations); i++)
        must_refuse(run("wait", STORE, "k", "--timeout", durations[i]), 2, "200ms");
    const char *sizes[] = {"", "M", "64X", "-1G", "0", "1M", "257G", "17179869185G"};
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        must_refuse(run("create", STORE, "--max-size", sizes[i]), 2, "--max-size");
    must_refuse(run("create", STORE, "--mode", "668"), 2, "octal");
    must_refuse(run("create", STORE, "--mode", "4755"), 2, "octal");
    must(!exists(STORE));
}

Test(usage, options_go_anywhere_until_the_dashes)
{
    vershm *db = store_open();
    must_print(run("put", "--if-absent", STORE, "k", "-5"), "1\n");
    must_print(run("put", STORE, "--if-version=1", "k", "-1.5e3"), "2\n");
    must_hold(db, "k", "-1.5e3");
    must_print(run("put", STORE, "--", "--help", "--"), "1\n");
    must_hold(db, "--help", "--");
    must_print(run("add", STORE, "-1", "-2", "--min", "-2"), "-2\n");
    store_finish(db);
}

static void must_refuse_everywhere(const char *path, int code)
{
    const char *const lines[][7] = {
        {"put", path, "k", "v"},
        {"get", path, "k"},
        {"del", path, "k"},
        {"add", path, "k", "1"},
        {"del", path, "--all"},
        {"touch", path, "k", "--no-ttl"},
        {"convert", path},
        {"trim", path},
        {"ls", path},
        {"check", path},
        {"apply", path},
        {"wait", path, "k"},
        {"stat", path},
        {"locks", path},
        {"top", path},
        {"dump", path},
        {"load", path},
        {"backup", path, temp_path("backup")},
        {"lock", path, "--name", "n", "--", "true"},
    };
    for (size_t i = 0; i < COUNT_OF(lines); i++)
        must_refuse(finish(start_words((struct setup){0}, lines[i])), code, path);
}

Test(usage, mistyped_path_makes_no_store)
{
    must_refuse_everywhere(STORE, 6);
    must(!exists(STORE));
}

Test(usage, foreign_file_is_refused_and_kept)
{
    const char *path = write_file("notes", BYTES("not a store\n"));
    must_refuse_everywhere(path, 5);
    must_refuse(run("create", path), 5, path);
    must_eq(file_size(path), strlen("not a store\n"));
}

static void tighten_umask(void)
{
    umask(077);
}

Test(usage, create_sets_mode_and_cap_once)
{
    must_print(run_after(tighten_umask, "create", STORE, "--mode", "660", "--max-size", "1.5G"),
               "");
    must_print(run("put", STORE, "k", "v"), "1\n");
    must_print(run("create", STORE), "");
    struct stat file;
    must_eq(stat(STORE, &file), 0);
    must_eq(file.st_mode & 0777, 0660);
    vershm *db = store_open();
    must_eq(store_stats(db).max_bytes, 1536 * MIB);
    must_hold(db, "k", "v");
    store_finish(db);
    must_refuse(run("create", temp_path("no/such")), 6, "no/such");
}

Test(usage, script_can_store_any_value_under_any_key)
{
    const char *words[] = {"-", "--", "-h", "--help", "--literal", "-5", "-x", "=", " ", "a\n"};
    vershm *db = store_open();
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        const char *word = words[i];
        must_print(run_fed(BYTES("unread"), "put", "--literal", "--", STORE, word, word), "1\n");
        must_hold(db, word, word);
        must_print(run("get", "--", STORE, word), word);
        must(*must_print(run("ls", "--", STORE, word), NULL));
        must_print(run("lock", STORE, format("--name=%s", word), format("--key=%s", word), "--",
                       "echo", "ran"),
                   "ran\n");
    }
    must_print(run_fed(BYTES("read"), "put", STORE, "--", "k", "-"), "1\n");
    must_hold(db, "k", "read");
    store_finish(db);
}

Test(usage, file_may_be_named_with_a_dash)
{
    must_eq(chdir(test_dir()), 0);
    must_print(run("create", "--", "-s"), "");
    write_file("-", BYTES("{\"key\":\"k\",\"value\":\"file\"}\n"));
    must_print(run_fed(BYTES("{\"key\":\"k\",\"value\":\"input\"}\n"), "load", "--", "-s", "-"),
               "");
    must_print(run("get", "--", "-s", "k"), "input");
    must_print(run("apply", "--", "-s", "./-"), "");
    must_refuse(run("backup", "--", "-s", "-"), 2, "./-");
    must_print(run("backup", "--", "-s", "./-"), "");
    must_print(run("restore", "--", "./-", "--help"), "");
    must_eq(unlink("-"), 0);
    must_print(run("check", "--salvage", "-", "--", "--help"), NULL);
    must_print(run("get", "-", "k"), "file");
    must_print(run("check", "-"), NULL);
}
