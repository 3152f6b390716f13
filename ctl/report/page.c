/* Writes the report as one HTML page. */
#include <sys/stat.h>

#include "cli/output.h"
#include "report/plots.h"
#include "report/report.h"
#include "view/text.h"

#define DOCTYPE "<!DOCTYPE html>"

static const char head[] = DOCTYPE
    "\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n"
    "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n"
    "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src "
    "'unsafe-inline'\">\n"
    "<title>nbdcache report</title>\n<style>\n"
    ":root { color-scheme: light dark; --faint: #8884; --blue: #2879c0; --orange: #cc6600 }\n"
    "body { font: 16px/1.45 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 "
    "1em }\n"
    "h2 { margin-top: 1.8em } h3 { margin-bottom: 0 } h3, .name { overflow-wrap: anywhere }\n"
    ".advice { font-size: 1.15em; padding: .7em 1em; border-left: 4px solid var(--blue); "
    "background: #8881 }\n"
    ".note { opacity: .75 } b { white-space: nowrap } .costs { margin-bottom: 1.5em }\n"
    ".pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24em, 100%), 1fr)); "
    "gap: 1em; align-items: start }\n"
    "table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9em }\n"
    "th, td { padding: .2em .5em; text-align: right; border-bottom: 1px solid var(--faint) }\n"
    ".name { text-align: left }\n"
    "svg { width: 100%; max-width: 36em } text { font-size: 11px; fill: currentColor }\n"
    ".grid { stroke: var(--faint) } .line { fill: none; stroke: var(--blue); stroke-width: 2 }\n"
    ".mark path { stroke: #888; stroke-dasharray: 3 } .quota path { stroke: var(--orange); "
    "stroke-width: 2 }\n"
    ".mark text { paint-order: stroke; stroke: Canvas; stroke-width: 3 } .quota text { fill: "
    "var(--orange) }\n"
    ".dot circle { fill: var(--blue); stroke: Canvas } .dot text { fill: white }\n"
    ".wb { color: #00876a } .wt { color: #a060b0 } .ro { color: var(--orange) } .off { color: #888 "
    "}\n"
    "rect { fill: currentColor }\n"
    "</style></head><body>\n<h1>nbdcache report</h1>\n";

static void write_sizing(FILE *stream, const json_t *sizing)
{
    const json_t *sizes = json_object_get(sizing, "sizes");
    size_t index;
    json_t *row;
    fprintf(stream, "<h2>Size</h2>\n<p class=\"advice\">%s</p>\n", json_text_at(sizing, "advice"));
    if (json_array_size(sizes) == 0)
        return;
    fputs("<table id=\"sizes\"><tr><th class=\"name\">Cache</th>", stream);
    json_array_foreach (sizes, index, row)
        fprintf(stream, "<td>%s</td>", size_at(row, "cache_bytes").text);
    fputs("</tr>\n<tr><th class=\"name\">Read hits</th>", stream);
    json_array_foreach (sizes, index, row)
        fprintf(stream, "<td>%.0f%%</td>", 100 * json_real_at(row, "hit_ratio"));
    fputs(
        "</tr></table>\n<p class=\"note\">These and the curves below are estimates for plain LRU, "
        "from a sample of the blocks. A first read counts as a miss, and a read of a day ago "
        "counts half. "
        "Read-around can hit more.</p>\n",
        stream);
}

static void write_costs(FILE *stream, const json_t *items, const char *kind)
{
    size_t index;
    json_t *item;
    char percent[8];
    fputs("<div class=\"pair costs\">\n", stream);
    plot_costs(stream, items);
    fprintf(stream,
            "<table><tr><th></th><th class=\"name\">%s</th><th>Read hits</th><th>Disk "
            "time</th><th>SSD writes</th></tr>\n",
            kind);
    json_array_foreach (items, index, item) {
        fprintf(stream, "<tr><td>%zu</td><td class=\"name\">", index + 1);
        write_escaped(stream, json_text_at(item, "name"));
        fprintf(stream, "</td><td>%s</td><td>%s</td><td>%s</td></tr>\n",
                percent_text(json_count_at(item, "read_hit_blocks"),
                             json_count_at(item, "read_blocks"), percent),
                seconds_text(json_real_at(item, "disk_seconds")).text,
                size_at(item, "ssd_write_bytes").text);
    }
    fputs("</table></div>\n", stream);
}

static void write_waiting_table(FILE *stream, const json_t *items, const char *kind)
{
    static const char *const requests[] = {"read", "write", "flush"};
    size_t index;
    json_t *item;
    fprintf(stream,
            "<table class=\"costs\"><tr><th class=\"name\">%s</th><th>Waiting</th><th>99%% of "
            "reads</th><th>99%% of writes</th><th>99%% of flushes</th></tr>\n",
            kind);
    json_array_foreach (items, index, item) {
        fputs("<tr><td class=\"name\">", stream);
        write_escaped(stream, json_text_at(item, "name"));
        fprintf(stream, "</td><td>%s</td>", seconds_text(json_real_at(item, "wait_seconds")).text);
        for (size_t i = 0; i < ARRAY_LENGTH(requests); i++) {
            const json_t *own = json_object_get(item, requests[i]);
            fprintf(stream, "<td>%s</td>",
                    json_count_at(own, "requests")
                        ? seconds_text(json_real_at(own, "p99_us") / 1e6).text
                        : "-");
        }
        fputs("</tr>\n", stream);
    }
    fputs("</table>\n", stream);
}

/* Only a simulation whose disks take time has these figures. */
static void write_waiting(FILE *stream, const json_t *runs, const json_t *clients)
{
    if (!json_object_get(json_array_get(clients, 0), "wait_seconds"))
        return;
    fputs("<h2>Waiting</h2>\n<p class=\"note\">Waiting is the sum of the times that all reads, "
          "writes and flushes took. The other columns give the time within which 99% of each kind "
          "were answered.</p>\n",
          stream);
    if (runs)
        write_waiting_table(stream, runs, "Run");
    write_waiting_table(stream, clients, "Client");
}

static void write_clients(FILE *stream, const json_t *report)
{
    size_t index;
    json_t *client;
    fputs("<h2>Clients</h2>\n<p class=\"note\">A quota is safe from the other clients; beyond it, "
          "a client uses what they leave. "
          "Write policies: <b class=\"wb\">&#9632; write-back</b>, <b class=\"wt\">&#9632; "
          "write-through</b>, "
          "<b class=\"ro\">&#9632; writes go around</b>, <b class=\"off\">&#9632; off</b>.</p>\n",
          stream);
    json_array_foreach (json_object_get(report, "clients"), index, client) {
        fputs("<section><h3>", stream);
        write_escaped(stream, json_text_at(client, "name"));
        fputs("</h3><div class=\"pair\">\n", stream);
        plot_curve(stream, client, json_real_at(report, "cache_bytes"));
        plot_history(stream, client, json_real_at(report, "seconds"));
        fputs("</div></section>\n", stream);
    }
}

void report_write_page(FILE *stream, const void *report)
{
    const json_t *runs = json_object_get(report, "runs");
    bool is_live = json_says(report, "source", "daemon");
    fprintf(stream, "%s<p>%s %s with a cache of %s, planned by ", head,
            is_live ? "The daemon's last" : "A simulation of",
            seconds_text(json_real_at(report, "seconds")).text,
            size_at(report, "cache_bytes").text);
    write_escaped(stream, json_text_at(report, "partitioner"));
    fprintf(stream, ".%s</p>\n",
            runs ? " That is the first of the runs; one chart compares them all." : "");
    write_sizing(stream, json_object_get(report, "sizing"));
    write_waiting(stream, runs, json_object_get(report, "clients"));
    fprintf(stream,
            "<h2>Disk time against SSD writes</h2>\n<p class=\"note\">Less of each is better. Disk "
            "time is %s.</p>\n",
            is_live ? "the sum of what the requests to a backing disk took"
                    : "how long the model disks were busy");
    if (runs)
        write_costs(stream, runs, "Run");
    write_costs(stream, json_object_get(report, "clients"), "Client");
    write_clients(stream, report);
    fputs("</body></html>\n", stream);
}

bool holds_other_than_a_page(const char *path)
{
    char start[sizeof(DOCTYPE)] = "";
    struct stat status;
    if (stat(path, &status) < 0 || !S_ISREG(status.st_mode) || status.st_size == 0)
        return false;
    FILE *file = fopen(path, "re");
    bool is_page = file && fgets(start, sizeof(start), file) && strcasecmp(start, DOCTYPE) == 0;
    if (file)
        fclose(file);
    return !is_page;
}
