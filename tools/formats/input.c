#include "formats/input.h"

#include "base/message.h"
#include "base/text.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

void input_open(struct input *input, const char *path, enum edit_dialect dialect)
{
    bool standard = !path || strcmp(path, "-") == 0;
    int fd = standard ? STDIN_FILENO : open(path, O_RDONLY | O_CLOEXEC);
    *input = (struct input){
        .name = standard ? "standard input" : path,
        .dialect = dialect,
        .lines = lines_open(fd),
    };
    struct stat file;
    if (fd < 0 || fstat(fd, &file) != 0) {
        input_refuse(input, CODE_SYSTEM, 0, strerror(errno));
        return;
    }
    input->size = S_ISREG(file.st_mode) ? (uint64_t)file.st_size : 0;
    if (!isatty(fd))
        input->progress = progress_start(dialect == DIALECT_LOAD ? "loading" : "reading");
}

void input_close(struct input *input, const char *outcome)
{
    progress_clear(&input->progress);
    char place[32] = "";
    if (input->fault_line)
        snprintf(place, sizeof place, ", line %" PRIu64, input->fault_line);
    if (input->code != CODE_DONE)
        say("%s%s: %s (%s)", input->name, place, input->fault.text, outcome);
    if (input->lines.fd > STDIN_FILENO)
        close(input->lines.fd);
    lines_close(&input->lines);
}

bool input_refuse(struct input *input, int code, uint64_t line, const char *cause)
{
    snprintf(input->fault.text, sizeof input->fault.text, "%s", cause);
    input->fault_line = line;
    input->code = code;
    return false;
}

/* Gives the exit code for a line that could not be read. */
static int explain(enum line_result result, const struct lines *lines, struct cause *cause)
{
    if (result == LINE_TOO_LONG)
        snprintf(cause->text, sizeof cause->text, "the line is over the limit of %zu MiB",
                 MAX_LINE_SIZE >> 20);
    else if (result == LINE_MISENCODED)
        snprintf(cause->text, sizeof cause->text,
                 "not %s text; convert the file to UTF-8 from the encoding that it was saved in, "
                 "or give "
                 "binary data as \"value_base64\"",
                 lines->encoding);
    else if (result == LINE_NO_CONVERTER)
        snprintf(cause->text, sizeof cause->text,
                 "cannot load the converter from %s: out of memory, or it is not installed",
                 lines->encoding);
    else if (result == LINE_INTERRUPTED)
        snprintf(cause->text, sizeof cause->text, "interrupted");
    else
        snprintf(cause->text, sizeof cause->text, "cannot read: %s", strerror(errno));
    return result == LINE_TOO_LONG || result == LINE_MISENCODED ? CODE_USAGE : CODE_SYSTEM;
}

static bool read_edit(struct input *input, struct edit *edit)
{
    struct lines *lines = &input->lines;
    while (input->code == CODE_DONE) {
        struct cause cause;
        vershm_bytes line;
        enum line_result read = lines_next(lines, &line);
        if (read == LINE_END)
            break;
        if (read != LINE_READ)
            return input_refuse(input, explain(read, lines, &cause), lines->number, cause.text);
        enum edit_result parsed = edit_parse(line, input->dialect, edit, &cause);
        if (parsed == EDIT_REFUSED)
            return input_refuse(input, CODE_USAGE, lines->number, cause.text);
        if (parsed == EDIT_PARSED) {
            input->edit_count++;
            progress_update(&input->progress, input->size ? lines->bytes_read : input->edit_count,
                            input->size);
            return true;
        }
    }
    return false;
}

struct reading {
    struct input *input;
    struct edit *edit;
    bool found;
};

static void run_reading(void *context)
{
    struct reading *reading = context;
    reading->found = read_edit(reading->input, reading->edit);
}

bool input_next(struct input *input, struct edit *edit)
{
    struct reading reading = {input, edit, false};
    if (!within_memory(run_reading, &reading))
        return input_refuse(input, CODE_SYSTEM, input->lines.number, "out of memory");
    return reading.found;
}
