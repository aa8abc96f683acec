#include "cmdline/help.h"

#include <string.h>

void print_overview(FILE *out, const struct command *const *commands)
{
    fputs("Usage: vershm COMMAND [ARGUMENT]...\n"
          "\n"
          "Versioned records in one file that many processes share.\n"
          "\n"
          "Commands:\n",
          out);
    for (; *commands; commands++)
        fprintf(out, "  %-9s%s\n", (*commands)->name, (*commands)->summary);
    fputs("\n"
          "Options may follow the arguments, and '--' ends them. 'vershm COMMAND --help'\n"
          "describes one command; 'vershm --version' prints the release.\n"
          "\n"
          "Exit codes:\n"
          "  0  done\n"
          "  1  no such record\n"
          "  2  bad usage or bad input\n"
          "  3  a condition failed: stale version, conflict, out of range\n"
          "  4  busy, timed out, or deadlock\n"
          "  5  not a store, incompatible, or damaged\n"
          "  6  system: no such store, no permission, full, out of memory\n"
          "\n"
          "Example:\n"
          "  vershm create /dev/shm/shop\n"
          "  vershm put /dev/shm/shop stock/42 100\n"
          "  vershm add /dev/shm/shop stock/42 -1 --min 0\n",
          out);
}

static void print_option(const struct option_spec *spec)
{
    char form[64];
    snprintf(form, sizeof form, "--%s %s", spec->name, spec->value ? spec->value : "");
    printf("  %-23s %s\n", form, spec->help);
}

void print_help(const struct command *command)
{
    printf("Usage: vershm %s %s\n\n%s\nOptions:\n", command->name, command->usage,
           command->details);
    for (const struct option_spec *spec = command->options; spec && spec->name; spec++)
        print_option(spec);
    print_option(&(struct option_spec){.name = "help", .help = "Print this help"});
    puts("\nExample:");
    for (const char *line = command->example; *line;) {
        int size = (int)strcspn(line, "\n");
        printf("  %.*s\n", size, line);
        line += size + (line[size] == '\n');
    }
}
