/* The vershm command: finds the subcommand and runs it. */
#include "base/alloc.h"
#include "base/interrupt.h"
#include "base/message.h"
#include "base/output.h"
#include "base/suggest.h"
#include "cmdline/help.h"
#include "cmdline/options.h"
#include "commands/commands.h"

#include <locale.h>

static const struct command *const commands[] = {
    &create_command,
    &put_command,
    &get_command,
    &del_command,
    &add_command,
    &touch_command,
    &ls_command,
    &apply_command,
    &wait_command,
    &lock_command,
    &take_command,
    &stat_command,
    &locks_command,
    &top_command,
    &check_command,
    &dump_command,
    &load_command,
    &backup_command,
    &restore_command,
    &convert_command,
    &trim_command,
    &demo_command,
#ifdef HAVE_SERVE
    &serve_command,
#endif
    NULL,
};

/* What other tools call the same thing. */
static const struct {
    const char *theirs;
    const char *ours;
} synonyms[] = {
    {"set", "put"},         {"cat", "get"},        {"rm", "del"},       {"remove", "del"},
    {"list", "ls"},         {"keys", "ls"},        {"incr", "add"},     {"init", "create"},
    {"new", "create"},      {"info", "stat"},      {"export", "dump"},  {"import", "load"},
    {"fsck", "check"},      {"watch", "wait"},     {"expire", "touch"}, {"persist", "touch"},
    {"upgrade", "convert"}, {"resize", "convert"}, {"compact", "trim"}, {"vacuum", "trim"},
    {"pop", "take"},        {"dequeue", "take"},
};

/* Says why not, if it gives NULL. */
static const struct command *find_command(const char *name)
{
    struct suggestion near = {.typed = name};
    for (const struct command *const *command = commands; *command; command++) {
        if (strcmp((*command)->name, name) == 0)
            return *command;
        suggestion_offer(&near, (*command)->name);
    }
    for (size_t i = 0; i < COUNT_OF(synonyms); i++) {
        if (strcmp(synonyms[i].theirs, name) == 0)
            near.best = synonyms[i].ours;
    }
    if (strcmp(name, "serve") == 0)
        say("this build has no 'serve', which needs libmicrohttpd");
    else if (near.best)
        say("unknown command '%s'; did you mean '%s'?", name, near.best);
    else
        say("unknown command '%s'; 'vershm --help' lists them", name);
    return NULL;
}

static int run_help(const char *name)
{
    if (!name) {
        print_overview(stdout, commands);
        return CODE_DONE;
    }
    const struct command *command = find_command(name);
    if (!command)
        return CODE_USAGE;
    print_help(command);
    return CODE_DONE;
}

static int dispatch(int count, char **words)
{
    if (count <= 0) {
        print_overview(stderr, commands);
        return CODE_USAGE;
    }
    const char *name = words[0];
    if (strcmp(name, "--help") == 0 || strcmp(name, "-h") == 0 || strcmp(name, "help") == 0)
        return run_help(words[1]);
    if (strcmp(name, "--version") == 0) {
        printf("vershm %s\n", vershm_version());
        return CODE_DONE;
    }
    const struct command *command = find_command(name);
    if (!command)
        return CODE_USAGE;
    struct call call;
    bool runs = call_parse(&call, command, count - 1, words + 1);
    int code = runs ? command->run(&call) : run_help(name);
    call_free(&call);
    return code;
}

int main(int argc, char **argv)
{
    output_start();
    interrupt_resume(argc, argv);
    shortage_start();
    setlocale(LC_CTYPE, "");
    int code = output_finish(dispatch(argc - 1, argv + 1));
    interrupt_deliver();
    return code;
}
