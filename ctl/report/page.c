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
    ".held path { stroke: #00876a; stroke-dasharray: 8 3 } .quota path { stroke-dasharray: none }\n"
    ".problem { border-left: 4px solid #d22; padding: .3em 1em } p { overflow-wrap: anywhere }\n"
    ".dot circle { fill: var(--blue); stroke: Canvas } .dot text { fill: white }\n"
    ".wb { color: #00876a } .wt { color: #a060b0 } .ro { color: var(--orange) } .off { color: #888 "
    "}\n"
    "rect { fill: currentColor }\n"
    "</style></head><body>\n<h1>nbdcache report</h1>\n";

static void write_paragraph(FILE *stream, const char *attributes, const char *text)
{
    fprintf(stream, "<p %s>", attributes);
    write_escaped(stream, text);
    fputs("</p>\n", stream);
}

static void write_health(FILE *stream, const json_t *health, const json_t *cache)
{
    size_t index;
    json_t *item;
    fputs("<h2>Health</h2>\n", stream);
    write_paragraph(stream, "id=\"health\"", json_text_at(health, "summary"));
    json_array_foreach (json_object_get(health, "problems"), index, item)
        write_paragraph(stream, "class=\"problem\"", json_string_value(item));
    char *dirty = dirty_clause(cache);
    fprintf(
        stream,
        "<p id=\"dirty\">%s of the cache is used, and %s.</p>\n"
        "<table><tr><th "
        "class=\"name\">SSD</th><th>State</th><th>Size</th><th>Used</th><th>Written</th></tr>\n",
        size_at(cache, "used_bytes").text, dirty);
    free(dirty);
    json_array_foreach (json_object_get(cache, "devices"), index, item) {
        fputs("<tr><td class=\"name\">", stream);
        write_escaped(stream, json_text_at(item, "path"));
        fputs("</td><td>", stream);
        write_escaped(stream, json_text_at(item, "state"));
        fprintf(stream, "</td><td>%s</td><td>%s</td><td>%s</td></tr>\n",
                size_at(item, "capacity_bytes").text, size_at(item, "used_bytes").text,
                size_at(item, "written_bytes").text);
    }
    fputs("</table>\n", stream);
}

static void write_disk_work(FILE *stream, const json_t *clients)
{
    size_t index;
    json_t *client;
    fputs("<p class=\"note\">The advice rests on these estimates of each disk's work, reads and "
          "writes together. With no cache, it would be 100%.</p>\n"
          "<table id=\"work\"><tr><th class=\"name\">Client</th><th>Half the "
          "space</th><th>Now</th><th>Twice the space</th></tr>\n",
          stream);
    json_array_foreach (clients, index, client) {
        const json_t *work = json_object_get(client, "disk_work");
        if (!work)
            continue;
        fputs("<tr><td class=\"name\">", stream);
        write_escaped(stream, json_text_at(client, "name"));
        fprintf(stream, "</td><td>%.0f%%</td><td>%.0f%%</td><td>%.0f%%</td></tr>\n",
                100 * json_real_at(work, "half"), 100 * json_real_at(work, "now"),
                100 * json_real_at(work, "twice"));
    }
    fputs("</table>\n", stream);
}

static void write_sizing(FILE *stream, const json_t *sizing, const json_t *clients)
{
    const json_t *sizes = json_object_get(sizing, "sizes");
    size_t index;
    json_t *row;
    bool has_work = false;
    fputs("<h2>Size</h2>\n", stream);
    write_paragraph(stream, "class=\"advice\"", json_text_at(sizing, "advice"));
    json_array_foreach (clients, index, row)
        has_work |= json_object_get(row, "disk_work") != NULL;
    if (has_work)
        write_disk_work(stream, clients);
    if (json_array_size(sizes) == 0)
        return;
    fputs("<p class=\"note\">For comparison, a plain LRU cache would serve about this share of "
          "reads. The curves below are for such a cache too. They leave out writes and read-ahead, "
          "count the first read of a block as a miss, and give older reads less "
          "weight.</p>\n<table id=\"sizes\"><tr><th class=\"name\">Cache</th>",
          stream);
    json_array_foreach (sizes, index, row)
        fprintf(stream, "<td>%s</td>", size_at(row, "cache_bytes").text);
    fputs("</tr>\n<tr><th class=\"name\">Read hits</th>", stream);
    json_array_foreach (sizes, index, row)
        fprintf(stream, "<td>%.0f%%</td>", 100 * json_real_at(row, "hit_ratio"));
    fputs("</tr></table>\n", stream);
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
          "<b class=\"ro\">&#9632; write-around</b>, <b class=\"off\">&#9632; uncached</b>.</p>\n",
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
    fprintf(stream, "%s<p id=\"origin\">This report was made on ", head);
    write_escaped(stream, json_text_at(report, "host"));
    fputs(" at ", stream);
    write_escaped(stream, json_text_at(report, "date"));
    fprintf(stream, ". It covers %s %s with a cache of %s, under the policy ",
            is_live ? "the daemon's last" : "a simulation of",
            seconds_text(json_real_at(report, "seconds")).text,
            size_at(report, "cache_bytes").text);
    write_escaped(stream, json_text_at(report, "partitioner"));
    fprintf(stream, ".%s</p>\n",
            runs ? " That is the first of the runs; one chart compares them all." : "");
    if (is_live)
        write_health(stream, json_object_get(report, "health"), json_object_get(report, "cache"));
    fputs("<h2>Gain over no cache</h2>\n", stream);
    write_paragraph(stream, "id=\"gain\"",
                    json_text_at(json_object_get(report, "gain"), "summary"));
    write_sizing(stream, json_object_get(report, "sizing"), json_object_get(report, "clients"));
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
