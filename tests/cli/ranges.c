/* Ordered stores, and the ranges of ls and dump on any store. */
#include "run.h"

static void must_have_options(const char *path, const char *options)
{
    const char *text = must_print(run("stat", path), NULL);
    must_contain(text, format("options         %s\n", options));
    must_eq(strstr(text, "tree_bytes      0 ") == NULL, strstr(options, "ordered") != NULL);
}

Test(ranges, order_is_chosen_kept_and_changed)
{
    must_refuse(run("create", STORE, "--ordered", "--evict"), 2, "--evict needs --max-size");
    must_print(run("create", STORE, "--ordered"), "");
    must_print(run("create", STORE, "--ordered"), "");
    must_print(run("put", STORE, "k", "v"), "1\n");
    must_have_options(STORE, "ordered");
    must_contain(run("stat", STORE, "--prometheus").out, "vershm_option{name=\"ordered\"} 1\n");
    must_print(run("check", STORE, "--salvage", temp_path("salvaged")), NULL);
    must_have_options(temp_path("salvaged"), "ordered");

    const char *backup = temp_path("backup");
    must_print(run("backup", STORE, backup), "");
    must_print(run("restore", backup, temp_path("same"), "--ordered"), "");
    must_have_options(temp_path("same"), "ordered");
    const char *plain = temp_path("plain");
    must_print(run("restore", backup, plain, "--no-ordered"), "");
    must_have_options(plain, "none");
    must_refuse(run("create", plain, "--ordered"), 5, "without --ordered");

    must_refuse(run("convert", plain, "--ordered", "--no-ordered"), 2, "together");
    must_print(run("convert", plain, "--ordered", "--evict-expiring", "--max-size=8M"), "");
    must_have_options(plain, "evict-expiring,ordered");
    must_contain(run("stat", plain, "--json").out, "\"options\":[\"evict-expiring\",\"ordered\"]");
    must_print(run("convert", plain, "--no-ordered"), "");
    must_have_options(plain, "evict-expiring");
    must_print(run("ls", plain), "k\t1\t1\n");
}

/* Each key is "k" and one character of `keys`. */
static void must_select(const char *keys, const char *const words[4])
{
    const char *listed = "";
    const char *dumped = "";
    for (const char *key = keys; *key; key++) {
        listed = format("%sk%c\t1\t1\n", listed, *key);
        dumped = format("%s{\"key\":\"k%c\",\"value\":\"v\",\"version\":1}\n", dumped, *key);
    }
    must_print(run("ls", STORE, words[0], words[1], words[2], words[3]), listed);
    must_print(run("dump", STORE, words[0], words[1], words[2], words[3]), dumped);
}

static void must_select_ranges(uint32_t flags)
{
    static const struct {
        const char *keys;
        const char *words[4];
    } cases[] = {
        {"32", {"--from=k2", "--to=k4", "--reverse"}},
        {"34", {"--from=k2x", "--limit=2"}},
        {"54", {"k", "--reverse", "--limit=2"}},
        {"12345", {"k", "--from=a", "--to=", "--limit=18446744073709551615"}},
        {"", {"--from=k4", "--to=k2"}},
        {"", {"--limit=0"}},
    };
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= flags;
    vershm *db = store_open_at(STORE, &options);
    const char *keys[] = {"k3", "l", "k1", "k5", "j", "k4", "k2", "0"};
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        put_text(db, keys[i], "v");
    must_ok(vershm_put_ttl(db, BYTES("k30"), BYTES("expired"), VERSHM_ANY, 0, NULL));
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        must_select(cases[i].keys, cases[i].words);
    must_print(run("ls", STORE, "--json", "--reverse", "--limit=1"),
               "{\"key\":\"l\",\"version\":1,\"size\":1}\n");
    must_refuse(run("ls", STORE, "--limit=-1"), 2, "--limit");
    store_finish(db);
}

Test(ranges, ordered_store_gives_them)
{
    must_select_ranges(VERSHM_ORDERED);
}

Test(ranges, unordered_store_gives_the_same)
{
    must_select_ranges(VERSHM_UNORDERED);
}
