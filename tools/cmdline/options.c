#include "cmdline/options.h"

#include "base/alloc.h"
#include "base/message.h"
#include "base/number.h"
#include "base/suggest.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

void usage_error(const struct command *command, const char *format, ...)
{
    va_list list;
    va_start(list, format);
    say_list(format, list);
    va_end(list);
    fprintf(stderr, "Usage: vershm %s %s\nTry 'vershm %s --help'.\n", command->name, command->usage,
            command->name);
    exit(CODE_USAGE);
}

static bool is_option(const char *word)
{
    if (word[0] != '-' || word[1] == '\0')
        return false;
    return !isdigit((unsigned char)word[word[1] == '.' ? 2 : 1]);
}

static const struct option_spec *find_spec(const struct command *command, const char *word)
{
    const char *name = word + (word[1] == '-' ? 2 : 1);
    char typed[64];
    snprintf(typed, sizeof typed, "%.*s", (int)strcspn(name, "="), name);
    struct suggestion near = {.typed = typed};
    for (const struct option_spec *spec = command->options; spec && spec->name; spec++) {
        if (word[1] == '-' && strcmp(spec->name, typed) == 0)
            return spec;
        suggestion_offer(&near, spec->name);
    }
    if (near.best)
        usage_error(command, "unknown option '%s'; did you mean '--%s'?", word, near.best);
    usage_error(command, "unknown option '%s'; an argument that starts with '-' goes after '--'",
                word);
}

/* Takes the option that starts words, and gives the number of words in it. */
static int take_option(struct call *call, int count, char **words)
{
    const struct option_spec *spec = find_spec(call->command, words[0]);
    const char *equals = strchr(words[0], '=');
    if (!spec->repeats && option_given(call, spec->name))
        usage_error(call->command, "--%s is given twice", spec->name);
    if (equals && !spec->value)
        usage_error(call->command, "--%s takes no value", spec->name);
    bool takes_next = spec->value && !equals;
    if (takes_next && (count < 2 || strcmp(words[1], "--") == 0))
        usage_error(call->command, "--%s needs a value", spec->name);
    const char *value = takes_next ? words[1] : equals ? equals + 1 : "";
    call->options[call->option_count++] = (struct given_option){spec, value};
    return takes_next ? 2 : 1;
}

bool call_parse(struct call *call, const struct command *command, int count, char **words)
{
    *call = (struct call){
        .command = command,
        .args = allocate((size_t)count + 1, sizeof *call->args),
        .options = allocate((size_t)count, sizeof *call->options),
    };
    int at = 0;
    while (at < count && strcmp(words[at], "--") != 0) {
        if (strcmp(words[at], "--help") == 0 || strcmp(words[at], "-h") == 0)
            return false;
        if (is_option(words[at]))
            at += take_option(call, count - at, words + at);
        else
            call->args[call->arg_count++] = words[at++];
    }
    call->args_before_dashes = call->arg_count;
    while (++at < count)
        call->args[call->arg_count++] = words[at];
    if (call->arg_count < command->min_args)
        usage_error(command, "too few arguments");
    if (call->arg_count > command->max_args)
        usage_error(command, "unexpected argument '%s'", call->args[command->max_args]);
    return true;
}

void call_free(struct call *call)
{
    free(call->args);
    free(call->options);
}

const char *option_text(const struct call *call, const char *name)
{
    for (size_t i = 0; i < call->option_count; i++) {
        if (strcmp(call->options[i].spec->name, name) == 0)
            return call->options[i].value;
    }
    return NULL;
}

bool option_given(const struct call *call, const char *name)
{
    return option_text(call, name) != NULL;
}

void options_exclude(const struct call *call, const char *first, const char *second)
{
    if (option_given(call, first) && option_given(call, second))
        usage_error(call->command, "--%s and --%s cannot be used together", first, second);
}

static _Noreturn void bad_value(const struct call *call, const char *name, const char *wanted)
{
    usage_error(call->command, "--%s takes %s, not '%s'", name, wanted, option_text(call, name));
}

int64_t option_int(const struct call *call, const char *name, int64_t absent)
{
    const char *text = option_text(call, name);
    int64_t value = absent;
    if (text && !parse_int(text, &value))
        bad_value(call, name, "a 64-bit integer");
    return value;
}

uint64_t option_uint(const struct call *call, const char *name, uint64_t max, uint64_t absent)
{
    const char *text = option_text(call, name);
    uint64_t value = absent;
    if (text && (!parse_uint(vershm_str(text), &value) || value > max))
        usage_error(call->command, "--%s takes a whole number from 0 to %" PRIu64 ", not '%s'",
                    name, max, text);
    return value;
}

uint64_t option_size(const struct call *call, const char *name, uint64_t absent)
{
    const char *text = option_text(call, name);
    uint64_t bytes = absent;
    if (text && !parse_size(text, &bytes))
        bad_value(call, name, "a size such as 64M or 1G");
    return bytes;
}

uint32_t option_mode(const struct call *call, const char *name, uint32_t absent)
{
    const char *text = option_text(call, name);
    uint32_t mode = absent;
    if (text && !parse_mode(text, &mode))
        bad_value(call, name, "octal permissions such as 660");
    return mode;
}

int32_t option_duration_ms(const struct call *call, const char *name, int32_t absent)
{
    const char *text = option_text(call, name);
    int64_t duration_ms = absent;
    if (text && !parse_duration_ms(text, INT32_MAX, &duration_ms))
        bad_value(call, name, "a duration of up to 24 days, such as 200ms, 3s or 1m");
    return (int32_t)duration_ms;
}

int64_t option_ttl_ms(const struct call *call, const char *name, int64_t absent)
{
    const char *text = option_text(call, name);
    int64_t ttl_ms = absent;
    if (text && !parse_duration_ms(text, MAX_TTL_MS, &ttl_ms))
        usage_error(call->command,
                    "--%s takes a duration such as 200ms, 30s, 5m, 12h, 7d or 1y, up to %dy, "
                    "not '%s'",
                    name, MAX_TTL_YEARS, text);
    return ttl_ms;
}

int64_t argument_int(const struct call *call, size_t index, const char *name)
{
    int64_t value;
    if (!parse_int(call->args[index], &value))
        usage_error(call->command, "%s must be a 64-bit integer, not '%s'", name,
                    call->args[index]);
    return value;
}
