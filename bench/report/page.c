/* Keeps the figures in the manual the program's own output, never a copy made by hand. */
#include "report/report.h"

#include <unistd.h>

#define CLOSING_MARK "<!-- /bench -->"

/* Returns false if a mark is not closed. */
static bool copy_filled(const struct report *report, FILE *page, FILE *copy)
{
    char *line = NULL;
    size_t capacity = 0;
    bool inside = false, replaced = false;
    while (getline(&line, &capacity, page) >= 0) {
        char name[32];
        bool opens = sscanf(line, "<!-- bench:%31[a-z]", name) == 1;
        if (opens && inside)
            break;
        if (strncmp(line, CLOSING_MARK, strlen(CLOSING_MARK)) == 0) {
            if (replaced)
                fputc('\n', copy); /* Or the mark would be taken for a line of the table. */
            inside = replaced = false;
        }
        if (!replaced)
            fputs(line, copy);
        if (opens) {
            inside = true;
            replaced = report_markdown_part(report, name, copy);
        }
    }
    free(line);
    return !inside;
}

void report_fill_page(const struct report *report, const char *path)
{
    char copy_path[PATH_MAX];
    format_text(copy_path, sizeof copy_path, "%s.new", path);
    FILE *page = open_file(path, "r");
    FILE *copy = open_file(copy_path, "w");
    bool whole = copy_filled(report, page, copy);
    close_file(page, path);
    close_file(copy, copy_path);
    if (!whole) {
        unlink(copy_path);
        die("%s is left as it was: a mark lacks its " CLOSING_MARK, path);
    }
    if (rename(copy_path, path) != 0)
        die_errno("cannot replace %s", path);
}
