#include "views/screen.h"

#include "base/alloc.h"
#include "base/message.h"
#include "base/terminal.h"
#include "views/metrics.h"

#include <curses.h>
#include <inttypes.h>
#include <poll.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum { PAIR_SPARK = 1, PAIR_WAITING, PAIR_STOPPED };
enum { RATES_ROW = 3, RATES_COLUMNS = 31, SIDE_BY_SIDE_COLUMNS = 78, CLIENTS_COLUMNS = 43 };

/* A part of the screen, filled from the top. What does not fit is left out. */
struct pane {
    int row;
    int end_row;
    int column;
    int width;
};

static SCREEN *screen;
static bool coloured;

/* ncurses crashes or exits if an allocation fails, and takes no allocator of ours. So there must be
 * room for all that it may want: the terminal's description, and a few copies of the screen. */
static void require_room_for_curses(void)
{
    enum { FIXED_BYTES = 2 << 20, CELL_BYTES = 256 };
    struct winsize size = {0};
    ioctl(STDOUT_FILENO, TIOCGWINSZ, &size);
    require_room(FIXED_BYTES + (size_t)size.ws_row * size.ws_col * CELL_BYTES);
}

bool screen_open(void)
{
    require_room_for_curses();
    screen = newterm(NULL, stdout, stdin);
    if (!screen)
        return false;
    if (!tigetstr("cup")) {
        screen_close();
        return false;
    }
    cbreak();
    noecho();
    keypad(stdscr, true);
    curs_set(0);
    coloured = wants_colour() && has_colors() && start_color() == OK && use_default_colors() == OK;
    if (coloured) {
        init_pair(PAIR_SPARK, COLOR_CYAN, -1);
        init_pair(PAIR_WAITING, COLOR_YELLOW, -1);
        init_pair(PAIR_STOPPED, COLOR_RED, -1);
    }
    return true;
}

void screen_close(void)
{
    endwin();
    delscreen(screen);
}

bool screen_wait(int timeout_ms)
{
    timeout(timeout_ms);
    int key = getch();
    if (key == ('L' & 0x1f))
        clearok(curscr, true);
    /* With SIGHUP ignored, a terminal that has gone would have us spin. */
    struct pollfd terminal = {.fd = STDIN_FILENO};
    return key != 'q' && key != 'Q' && poll(&terminal, 1, 0) <= 0;
}

static attr_t colour(int pair)
{
    return coloured ? (attr_t)COLOR_PAIR(pair) : A_NORMAL;
}

static enum escape_style screen_style(void)
{
    return locale_is_utf8() ? ESCAPE_FIELD : ESCAPE_TO_ASCII;
}

PRINTF_LIKE(3) static void put_line(struct pane *pane, attr_t look, const char *format, ...)
{
    if (pane->row >= pane->end_row || pane->width <= 0)
        return;
    va_list list;
    va_start(list, format);
    char *text = format_list(format, list);
    va_end(list);
    size_t columns;
    size_t size = fit_width(text, (size_t)pane->width, &columns);
    attrset((int)look);
    mvhline(pane->row, pane->column, ' ' | look, pane->width);
    mvaddnstr(pane->row++, pane->column, text, (int)size);
    free(text);
}

/* Whether item `index` of `count` has a row. The last row says how many have none. */
static bool has_room(struct pane *pane, size_t index, size_t count)
{
    if (index > 0 && pane->end_row - pane->row == 1 && count - index > 1)
        put_line(pane, A_DIM, "... and %zu more", count - index);
    return index < count && pane->row < pane->end_row;
}

/* At most five columns: 0, 2.5, 830, 12.3k, 4.1M. */
static struct label brief(double value)
{
    static const char *const units[] = {"", "k", "M", "G", "T", "P", "E"};
    size_t unit = 0;
    for (; value >= 999.5 && unit + 1 < COUNT_OF(units); unit++)
        value /= 1000;
    bool fraction = unit ? value < 99.95 : value >= 0.05 && value < 9.95 && value > (int)value;
    struct label label;
    snprintf(label.text, sizeof label.text, "%.*f%s", fraction, value, units[unit]);
    return label;
}

static void draw_summary(const char *path, const struct activity *activity)
{
    struct pane pane = {0, LINES, 0, COLS};
    char *name = escaped(vershm_str(path), screen_style());
    put_line(&pane, A_BOLD, "vershm top (q quits)  %s%s", activity->unlinked ? "REMOVED: " : "",
             name);
    free(name);
    const vershm_stats *walked = &activity->walked;
    put_line(&pane, A_NORMAL, "%s record%s, %s used of %s (cap %s), %.0f%% fragmented",
             label_count(walked->records).text, plural(walked->records),
             label_size(walked->used_bytes).text, label_size(walked->file_bytes).text,
             label_size(walked->max_bytes).text, 100 * fragmentation(walked));
    put_line(&pane, A_NORMAL, "%s trimmed, format %" PRIu32 ", options: %s",
             label_size(walked->trimmed_bytes).text, walked->format,
             label_options(walked->flags).text);
}

/* The newest sample is on the right, and the highest one shown fills its cell. */
static void draw_sparkline(int row, const struct series *series, size_t samples)
{
    static const char *const blocks[] = {"▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
    static const char *const ascii[] = {"_", ".", ":", "-", "=", "+", "*", "#"};
    const char *const *levels = locale_is_utf8() ? blocks : ascii;
    int width = COLS - RATES_COLUMNS < HISTORY_SIZE ? COLS - RATES_COLUMNS : HISTORY_SIZE;
    double peak = 0;
    for (int age = 0; age < width; age++)
        peak = series->rates[age] > peak ? series->rates[age] : peak;
    for (int age = 0; age < width && (size_t)age + 1 < samples; age++) {
        double value = series->rates[age];
        int level = value > 0 ? 1 + (int)(value / peak * 6 + 0.5) : 0;
        attrset((int)(level ? colour(PAIR_SPARK) : A_DIM));
        mvaddstr(row, RATES_COLUMNS + width - 1 - age, levels[level]);
    }
}

static void draw_rates(struct pane *pane, const struct activity *activity)
{
    put_line(pane, A_REVERSE, "%-11s %9s %7s  %s", "RATES", "A SECOND", "TOTAL", "HISTORY");
    for (size_t i = 0; i < activity->series_count && pane->row < pane->end_row; i++) {
        const struct series *series = &activity->series[i];
        put_line(pane, A_NORMAL, "%-11s %9s %7s", series->name,
                 activity->samples > 1 ? brief(series->rates[0]).text : "-",
                 brief((double)series->total).text);
        draw_sparkline(pane->row - 1, series, activity->samples);
    }
}

static void draw_keys(struct pane pane, const struct hot_keys *keys)
{
    put_line(&pane, A_REVERSE, "%8s %6s  %s", "A SECOND", "TOTAL", "CONTENDED KEYS");
    if (keys->count == 0)
        put_line(&pane, A_DIM, "none");
    for (size_t i = 0; has_room(&pane, i, keys->count); i++) {
        const struct hot_key *key = &keys->items[i];
        char *text = escaped(key->key, screen_style());
        put_line(&pane, A_NORMAL, "%8s %6s  %s", brief(key->rate).text,
                 brief((double)key->total).text, text);
        free(text);
    }
}

static void draw_clients(struct pane pane, const struct busy_clients *clients)
{
    put_line(&pane, A_REVERSE, "%7s %9s %11s  CLIENTS: %zu", "PID", "COMMITS/S", "CONFLICTS/S",
             clients->count);
    if (clients->count == 0)
        put_line(&pane, A_DIM, "none");
    for (size_t i = 0; has_room(&pane, i, clients->count); i++) {
        const struct busy_client *busy = &clients->items[i];
        bool stopped = busy->client.stopped;
        char *command = escaped(client_command(&busy->client), screen_style());
        put_line(&pane, stopped ? colour(PAIR_STOPPED) : A_NORMAL, "%7" PRId32 " %9s %11s  %s",
                 busy->client.pid, stopped ? "stopped" : brief(busy->commit_rate).text,
                 brief(busy->conflict_rate).text, command);
        free(command);
    }
}

static void draw_locks(struct pane pane, const struct lock_tree *tree)
{
    size_t waiting = 0;
    for (size_t i = 0; i < tree->count; i++)
        waiting += tree->rows[i].waiting;
    put_line(&pane, A_REVERSE, "LOCKS: %zu held, %zu waiting", tree->count - waiting, waiting);
    for (size_t i = 0; has_room(&pane, i, tree->count); i++) {
        const struct lock_row *row = &tree->rows[i];
        attr_t look = row->waiting ? colour(PAIR_WAITING) : A_NORMAL;
        char *text = lock_row_text(row, screen_style());
        put_line(&pane, row->client.stopped ? colour(PAIR_STOPPED) : look, "%s", text);
        free(text);
    }
}

/* Cuts `rows` off the top of rest, the last of them a gap. */
static struct pane split_off(struct pane *rest, int rows)
{
    struct pane top = *rest;
    rest->row += rows;
    top.end_row = rest->row - (rows > 3);
    return top;
}

void screen_draw(const char *path, const struct activity *activity)
{
    require_room_for_curses();
    erase();
    draw_summary(path, activity);
    struct pane rest = {RATES_ROW, LINES, 0, COLS};
    draw_rates(&rest, activity);
    rest.row++;
    int rows = rest.end_row > rest.row ? rest.end_row - rest.row : 0;
    if (COLS >= SIDE_BY_SIDE_COLUMNS) {
        struct pane keys = split_off(&rest, (rows + 1) / 2);
        struct pane clients = keys;
        clients.width = COLS / 2 > CLIENTS_COLUMNS ? COLS / 2 : CLIENTS_COLUMNS;
        clients.column = COLS - clients.width;
        keys.width = clients.column - 1;
        draw_keys(keys, &activity->keys);
        draw_clients(clients, &activity->clients);
    } else {
        draw_keys(split_off(&rest, rows / 3), &activity->keys);
        draw_clients(split_off(&rest, rows / 3), &activity->clients);
    }
    draw_locks(rest, &activity->locks);
    refresh();
}
