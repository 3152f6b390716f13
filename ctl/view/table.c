#include "view/table.h"

#include <inttypes.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "common/log.h"

#define CLIENT_FORMAT " %-8s %-13s %4s %6s %6s %6s %5s %7s\n"
#define CLIENT_COLUMNS 63
#define DEVICE_FORMAT " %-8s %6s %6s %7s %6s\n"
#define DEVICE_COLUMNS 38
#define FIRST_COLUMN_MIN 7
#define GAP "..."

static bool starts_character(char byte)
{
    return (byte & 0xc0) != 0x80;
}

static int characters_in(const char *text)
{
    int count = 0;
    for (; *text; text++)
        count += starts_character(*text);
    return count;
}

static const char *skip_characters(const char *text, int count)
{
    while (*text && (!starts_character(*text) || count-- > 0))
        text++;
    return text;
}

/* Pads or shortens the text to so many columns. The caller frees it. */
static char *fitted(const char *text, int columns)
{
    int length = characters_in(text), kept = columns - (int)strlen(GAP);
    char *cell = length <= columns
                     ? must_format("%s%*s", text, columns - length, "")
                     : must_format("%.*s" GAP "%s", (int)(skip_characters(text, kept / 2) - text),
                                   text, skip_characters(text, length - (kept - kept / 2)));
    mask_controls(cell);
    return cell;
}

static void print_fitted(FILE *stream, const char *text, int columns)
{
    char *cell = fitted(text, columns);
    fputs(cell, stream);
    free(cell);
}

static bool stay_distinct(const json_t *items, const char *key, int columns)
{
    json_t *seen = json_object();
    for (size_t i = 0; i < json_array_size(items); i++) {
        char *cell = fitted(json_text_at(json_array_get(items, i), key), columns);
        json_object_set_new_nocheck(seen, cell, json_null());
        free(cell);
    }
    bool are_distinct = json_object_size(seen) == json_array_size(items);
    json_decref(seen);
    return are_distinct;
}

/* The table fits the terminal, unless two names would then look the same. */
static int first_column(const json_t *items, const char *key, int other_columns)
{
    struct winsize window = {0};
    int longest = FIRST_COLUMN_MIN;
    for (size_t i = 0; i < json_array_size(items); i++) {
        int length = characters_in(json_text_at(json_array_get(items, i), key));
        longest = length > longest ? length : longest;
    }
    ioctl(STDOUT_FILENO, TIOCGWINSZ, &window);
    int room = (int)max_u64(window.ws_col, TEXT_COLUMNS) - other_columns;
    return longest > room && stay_distinct(items, key, room) ? room : longest;
}

void print_device_table(FILE *stream, const json_t *status)
{
    const json_t *devices = json_object_get(json_object_get(status, "cache"), "devices");
    int columns = first_column(devices, "path", DEVICE_COLUMNS);
    size_t index;
    json_t *device;
    print_fitted(stream, "SSD", columns);
    fprintf(stream, DEVICE_FORMAT, "STATE", "SIZE", "USED", "WRITTEN", "ERRORS");
    json_array_foreach (devices, index, device) {
        const char *path = json_text_at(device, "path");
        char errors[24];
        snprintf(errors, sizeof(errors), "%" PRIu64, json_count_at(device, "errors"));
        print_fitted(stream, path[0] ? path : "-", columns);
        fprintf(stream, DEVICE_FORMAT, json_text_at(device, "state"),
                size_at(device, "capacity_bytes").text, size_at(device, "used_bytes").text,
                size_at(device, "written_bytes").text, errors);
    }
}

int name_columns(const json_t *status)
{
    return first_column(json_object_get(status, "clients"), "name", CLIENT_COLUMNS);
}

void print_table_head(FILE *stream, int columns)
{
    print_fitted(stream, "CLIENT", columns);
    fprintf(stream, CLIENT_FORMAT, "STATE", "MODE", "HITS", "QUOTA", "USED", "DIRTY", "AGE",
            "LATENCY");
}

uint64_t count_since(const json_t *client, const json_t *before, const char *key)
{
    uint64_t now = json_count_at(client, key), then = json_count_at(before, key);
    return now >= then ? now - then : now;
}

/* Most disks are held, so the column names only the exceptions. */
static const char *state_text(const json_t *client)
{
    bool is_exception =
        json_says(client, "disk", "released") || json_says(client, "disk", "frozen");
    return json_text_at(client,
                        is_exception && json_says(client, "state", "online") ? "disk" : "state");
}

void print_table_row(FILE *stream, int columns, const json_t *client, const json_t *before)
{
    char hits[24] = "-";
    uint64_t reads = count_since(client, before, "read_blocks");
    uint64_t requests = count_since(client, before, "read_requests") +
                        count_since(client, before, "write_requests");
    uint64_t busy_ns =
        count_since(client, before, "read_ns") + count_since(client, before, "write_ns");
    double age = json_real_at(client, "dirty_age_seconds");
    if (reads)
        snprintf(hits, sizeof(hits), "%" PRIu64 "%%",
                 100 * count_since(client, before, "read_hit_blocks") / reads);
    print_fitted(stream, json_text_at(client, "name"), columns);
    fprintf(stream, CLIENT_FORMAT, state_text(client), write_mode_text(client), hits,
            size_at(client, "quota_bytes").text, size_at(client, "used_bytes").text,
            size_at(client, "dirty_bytes").text, age > 0 ? seconds_text(age).text : "-",
            requests ? duration_text(busy_ns / requests).text : "-");
}
