/* Paths that are links, and files that are not yet stores. */
#include "harness/host.h"

#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

/* Makes the directories "blue" and "green", each with a store "s", and works beside them. */
static void make_releases(void)
{
    must_eq(chdir(test_dir()), 0);
    must(mkdir("blue", 0700) == 0 && mkdir("green", 0700) == 0);
    vershm_close(store_open_at("blue/s", NULL));
    vershm_close(store_open_at("green/s", NULL));
}

static void point(const char *name, const char *target)
{
    must_eq(symlink(target, temp_path("new")), 0);
    must_eq(rename(temp_path("new"), temp_path(name)), 0);
}

/* The link "current" is part of path, and leads to either target. */
static void follow_link(const char *path, const char *first, const char *second)
{
    point("current", first);
    vershm *db = store_open_at(path, NULL);
    must_eq(chdir("/"), 0);
    must(!vershm_is_unlinked(db));
    point("current", second);
    must(vershm_is_unlinked(db));
    point("current", first);
    must(!vershm_is_unlinked(db));
    point("current", "nowhere");
    must(vershm_is_unlinked(db));
    point("current", "current");
    must(vershm_is_unlinked(db));
    must_eq(unlink(temp_path("current")), 0);
    must(vershm_is_unlinked(db));
    put_text(db, "key", "the handle goes on working");
    store_finish(db);
}

Test(paths, is_unlinked_follows_a_link_to_the_directory)
{
    make_releases();
    follow_link(temp_path("current/s"), "blue", "green");
}

Test(paths, is_unlinked_follows_a_link_to_the_file)
{
    make_releases();
    follow_link(temp_path("current"), "blue/s", "green/s");
}

Test(paths, is_unlinked_follows_a_relative_path_from_where_it_was_opened)
{
    make_releases();
    follow_link("current/s", "blue", "green");
}

Test(paths, store_that_moves_with_its_link_is_not_unlinked)
{
    make_releases();
    point("current", "blue");
    vershm *db = store_open_at("current/s", NULL);
    must_eq(rename("blue", "moved"), 0);
    point("current", "moved");
    must(!vershm_is_unlinked(db));
    store_finish(db);
}

static void grow_after_losing_descriptors(unsigned index, void *context)
{
    enum { MOST_DESCRIPTORS = 256 };
    (void)index, (void)context;
    vershm *db = store_open_at("current/s", NULL);
    point("current", "green");
    must(vershm_is_unlinked(db));
    for (int fd = STDERR_FILENO + 1; fd < MOST_DESCRIPTORS; fd++)
        close(fd);
    grow_store(db);
    store_finish(db);
}

Test(paths, handle_keeps_to_its_file_when_the_link_moves)
{
    make_releases();
    point("current", "blue");
    copy_file("green/s", "as it was");
    in_child(grow_after_losing_descriptors, 0, NULL);
    must(files_are_equal("green/s", "as it was"));
}

/* Relative, so that the message has the word on its own account and not from a directory's name. */
static void must_refuse(uint32_t flags, vershm_status status, const char *word)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = flags;
    vershm *db;
    must_eq(chdir(test_dir()), 0);
    must_give(vershm_open("s", &options, &db), status);
    must_mention("%s", word);
    must_eq(count_entries("."), 1);
}

Test(paths, empty_file_is_refused_as_empty)
{
    write_file(temp_path("s"), "");
    must_refuse(VERSHM_CREATE, VERSHM_INCOMPATIBLE, "empty");
    must_refuse(0, VERSHM_INCOMPATIBLE, "empty");
    must_refuse(VERSHM_RDONLY, VERSHM_INCOMPATIBLE, "empty");
    must_eq(file_size("s"), 0);
}

Test(paths, dangling_link_is_named_to_one_who_would_create)
{
    point("s", "nowhere");
    must_refuse(VERSHM_CREATE, VERSHM_SYSTEM, "link");
}

Test(paths, dangling_link_is_named_to_one_who_only_opens)
{
    point("s", "nowhere");
    must_refuse(0, VERSHM_NOT_FOUND, "link");
    must_refuse(VERSHM_RDONLY, VERSHM_NOT_FOUND, "link");
}
