/* The help, the manual and the completion keep up with the command. */
#include "run.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

static const char *source_text(const char *name)
{
    int fd = open(source_path(name), O_RDONLY);
    must_ge(fd, 0);
    const char *text = text_of(fd);
    close(fd);
    return text;
}

/* What bash offers for the line, one a line; the last word is the one being typed. */
static const char *completions(const char *line)
{
    const char *script =
        "source \"$0\"; COMP_LINE=\"$VERSHM $1\"; COMP_POINT=${#COMP_LINE}; _vershm;"
        "printf '%s\\n' \"${COMPREPLY[@]}\"";
    return must_print(run_with((struct setup){.program = "bash"}, "-c", script,
                               source_path("tools/vershm.bash"), line),
                      NULL);
}

static void must_be_described(const char *name)
{
    const char *page = source_text("docs/man/vershm.1");
    const char *guide =
        source_text(strcmp(name, "serve") == 0 ? "docs/http.md" : "docs/command.md");
    const char *help = must_print(run(name, "--help"), NULL);
    must_contain(must_contain(help, "Example:\n"), format("vershm %s", name));
    must_contain(page, format(".It Cm %s", name));
    must_contain(source_text("docs/command.md"), format("`%s ", name));
    const char *offered = completions(format("%s --", name));
    for (const char *line = help; *line; line = strchr(line, '\n') + 1) {
        char option[32];
        must_le(strcspn(line, "\n"), 80);
        if (strncmp(line, "  --", 4) != 0 || sscanf(line, " --%31s", option) != 1)
            continue;
        must_contain(page, format("Fl -%s", option));
        if (strcmp(option, "help") != 0)
            must_contain(guide, format("--%s", option));
        must_contain(offered, format("--%s\n", option));
    }
}

Test(manual, every_command_and_option_is_described)
{
    const char *offered = completions("");
    const char *line = must_contain(run("--help").out, "Commands:\n");
    unsigned count = 0;
    for (; *line == ' '; line = strchr(line, '\n') + 1, count++) {
        char name[16];
        must_eq(sscanf(line, "%15s", name), 1);
        must_contain(offered, format("%s\n", name));
        must_be_described(name);
    }
    must_ge(count, 21);
}

Test(manual, completion_offers_keys_quoted)
{
    vershm *db = store_open();
    const char *keys[] = {"book/1", "book/$(id) 2", "user:7", "pen"};
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        put_text(db, keys[i], "v");
    must_contain(completions(format("get %s bo", STORE)), "book/\\$\\(id\\)\\ 2\nbook/1\n");
    must_eq(strcmp(completions(format("del --if-version 3 %s p", STORE)), "pen\n"), 0);
    must_eq(strcmp(completions(format("lock %s --key user:", STORE)), "7\n"), 0);
    must_eq(strcmp(completions(format("touch --ttl 1h %s p", STORE)), "pen\n"), 0);
    must_eq(strcmp(completions(format("del %s --prefix p", STORE)), "pen\n"), 0);
    must_eq(strcmp(completions(format("put %s pen ", STORE)), "\n"), 0);
    store_finish(db);
}

/* Each `$ ` line of the guide's console blocks is run; the lines below it are what it prints.
 * Paths under /dev/shm are moved to the test's directory. */
Test(manual, guide_prints_what_it_shows)
{
    const char *at = source_text("docs/command.md");
    const char *runner = "cd \"$0\" || exit; exec 2>&1; vershm() { \"$VERSHM\" \"$@\"; }\n"
                         "eval \"$(printf %s \"$1\" | sed 's,/dev/shm/,./,g')\"; :";
    const char *script = "";
    const char *shown = "";
    while ((at = strstr(at, "```console\n"))) {
        for (at = strchr(at, '\n') + 1; *at != '`'; at = strchr(at, '\n') + 1) {
            int size = (int)strcspn(at, "\n") + 1;
            if (*at == '$' || *at == '>')
                script = format("%s%.*s", script, size - 2, at + 2);
            else
                shown = format("%s%.*s", shown, size, at);
        }
    }
    must_ge(count_of(shown, "\n"), 10);
    must_print(run_with((struct setup){.program = "sh"}, "-c", runner, test_dir(), script), shown);
    must_eq(access(temp_path("shop"), F_OK), 0);
}
