/* The headline rows as SVG: a line for each workload, a panel for each number of processes, and in
 * each a bar for vershm and one for the best peer. The bars of a line share a scale that starts at
 * 0. The chart has a background of its own, so it is legible on any page, and it follows the
 * reader's colour scheme where the viewer allows. */
#include "report/report.h"

#include <math.h>

enum {
    MARGIN = 20,
    LABEL_WIDTH = 180,
    PANEL_WIDTH = 226,
    LONGEST_BAR = 96,
    LEAD_WIDTH = 52,
    MIN_WIDTH = 640,
    BAR_HEIGHT = 13,
    LINE_HEIGHT = 48,
    TOP = 104,
    FOOT_HEIGHT = 36,
};

static const char style[] =
    "<style>\n"
    "text{font-family:-apple-system,'Segoe UI',Helvetica,Arial,sans-serif;font-size:13px;"
    "fill:#1f2328}\n"
    ".card{fill:#fff;stroke:#d1d9e0}.rule{stroke:#d1d9e0}\n"
    ".ours{fill:#0969da}.peer{fill:#9aa4af}.note{fill:#59636e;font-size:11.5px}\n"
    ".title{font-size:17px;font-weight:600}.heading{font-weight:600}\n"
    ".lead{font-size:15px;font-weight:700;text-anchor:end}.rate{font-size:11.5px}\n"
    "@media (prefers-color-scheme:dark){text{fill:#f0f6fc}.card{fill:#0d1117;stroke:#3d444d}"
    ".rule{stroke:#3d444d}.ours{fill:#4493f8}.peer{fill:#656c76}.note{fill:#9198a1}}\n"
    "</style>\n";

/* The headline rows are the first of the results, workload by workload. */
struct layout {
    const struct row *rows;
    int panels;
    int lines;
    int width;
    int height;
};

static struct layout lay_out(const struct results *results)
{
    struct layout layout = {.rows = results->rows};
    for (size_t i = 0; i < results->count && results->rows[i].name.table == TABLE_HEADLINE; i++) {
        layout.panels += results->rows[i].name.workload == results->rows[0].name.workload;
        layout.lines += results->rows[i].name.processes == results->rows[0].name.processes;
    }
    layout.width = MAX(MIN_WIDTH, 2 * MARGIN + LABEL_WIDTH + layout.panels * PANEL_WIDTH);
    layout.height = TOP + layout.lines * LINE_HEIGHT + FOOT_HEIGHT;
    return layout;
}

static int panel_x(int panel)
{
    return MARGIN + LABEL_WIDTH + panel * PANEL_WIDTH;
}

static void draw_text(FILE *file, const char *class, double x, int y, const char *text)
{
    fprintf(file, "<text class=\"%s\" x=\"%.0f\" y=\"%d\">", class, x, y);
    for (; *text; text++)
        if (strchr("<>&", *text))
            fprintf(file, "&#%d;", *text);
        else
            fputc(*text, file);
    fputs("</text>\n", file);
}

static void draw_box(FILE *file, const char *class, int x, int y, double width)
{
    fprintf(file, "<rect class=\"%s\" x=\"%d\" y=\"%d\" width=\"%.1f\" height=\"%d\" rx=\"2\"/>\n",
            class, x, y, width, BAR_HEIGHT);
}

static void draw_bar(FILE *file, const struct row *row, const struct engine *engine, int x, int y,
                     double longest)
{
    if (!engine)
        return;
    bool ours = engine->role == ROLE_SUBJECT;
    double median = row_median(row, engine);
    double width = fmax(1, LONGEST_BAR * median / longest);
    char label[64];
    format_text(label, sizeof label, "%s%s%s", figure_of(median).text, ours ? "" : " ",
                ours ? "" : engine->title);
    draw_box(file, ours ? "ours" : "peer", x, y, width);
    draw_text(file, ours ? "rate" : "note", x + width + 5, y + BAR_HEIGHT - 2, label);
}

static double longest_of(const struct row *rows, int panels)
{
    double longest = 0;
    for (int panel = 0; panel < panels; panel++)
        for (size_t i = 0; i < ENGINE_COUNT; i++)
            if (engines[i]->role != ROLE_FLOOR)
                longest = fmax(longest, row_median(&rows[panel], engines[i]));
    return longest;
}

static void draw_line(FILE *file, const struct layout *layout, const struct row *rows, int y)
{
    int middle = y + LINE_HEIGHT / 2;
    double longest = longest_of(rows, layout->panels);
    fprintf(file, "<path class=\"rule\" d=\"M%d %d.5H%d\"/>\n", MARGIN, y, layout->width - MARGIN);
    draw_text(file, "label", MARGIN, middle + 5, rows[0].name.title);
    for (int panel = 0; panel < layout->panels; panel++) {
        const struct row *row = &rows[panel];
        int x = panel_x(panel) + LEAD_WIDTH + 8;
        draw_bar(file, row, row_best(row, ROLE_SUBJECT), x, middle - BAR_HEIGHT - 1, longest);
        draw_bar(file, row, row_best(row, ROLE_PEER), x, middle + 2, longest);
        double lead = row_lead(row);
        if (isfinite(lead)) {
            char text[32];
            format_text(text, sizeof text, "%.*f×", lead < 1 ? 2 : lead < 9.95 ? 1 : 0, lead);
            draw_text(file, "lead", x - 8, middle + 6, text);
        }
    }
}

static void draw_heading(FILE *file, const struct layout *layout)
{
    char text[256] = "best of";
    const char *before = " ";
    for (size_t i = 0; i < ENGINE_COUNT; i++)
        if (engines[i]->role == ROLE_PEER && layout->rows->cells[i].count > 0) {
            size_t used = strlen(text);
            format_text(text + used, sizeof text - used, "%s%s", before, engines[i]->title);
            before = ", ";
        }
    draw_text(file, "title", MARGIN, 34, "Million operations a second, and vershm's lead");
    draw_box(file, "ours", MARGIN, 47, BAR_HEIGHT);
    draw_text(file, "label", MARGIN + 19, 58, engine_vershm.title);
    if (row_best(layout->rows, ROLE_PEER)) {
        draw_box(file, "peer", MARGIN + 84, 47, BAR_HEIGHT);
        draw_text(file, "label", MARGIN + 103, 58, text);
    }
    for (int panel = 0; panel < layout->panels; panel++) {
        unsigned processes = layout->rows[panel].name.processes;
        format_text(text, sizeof text, "%u process%s", processes, processes == 1 ? "" : "es");
        draw_text(file, "heading", panel_x(panel) + LEAD_WIDTH + 8, TOP - 10, text);
    }
}

void report_chart(const struct report *report, FILE *file)
{
    struct layout layout = lay_out(&report->results);
    fprintf(file,
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" "
            "viewBox=\"0 0 %d %d\" role=\"img\">\n"
            "<title>Throughput of vershm and of its best peer</title>\n%s"
            "<rect class=\"card\" x=\".5\" y=\".5\" width=\"%d\" height=\"%d\" rx=\"6\"/>\n",
            layout.width, layout.height, layout.width, layout.height, style, layout.width - 1,
            layout.height - 1);
    draw_heading(file, &layout);
    const struct row *rows = layout.rows;
    for (int line = 0; line < layout.lines; line++, rows += layout.panels)
        draw_line(file, &layout, rows, TOP + line * LINE_HEIGHT);
    char note[256];
    format_text(note, sizeof note,
                "Medians of %u runs on %s, %d cores. Each line has its own scale.",
                report->options->rounds, report->processor, report->cores);
    draw_text(file, "note", MARGIN, layout.height - 16, note);
    fputs("</svg>\n", file);
}
