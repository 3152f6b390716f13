#include "trace/formats.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "common/bounds.h"

#define REQUEST_BYTES_MAX GIB
#define SCSI_READS "8 08 28 88 a8"
#define SCSI_WRITES "a 0a 2a 8a aa"
#define SCSI_FLUSHES "35 91"
/* For a log that has no times. */
#define UNTIMED_STEP_NS NS_PER_MS

static bool complain(struct row *row, const char *what, const char *cell, const char *why)
{
    bool is_rounded = isdigit((unsigned char)cell[0]) && strcasestr(cell, "e+");
    snprintf(row->fault, sizeof(row->fault), "the %s \"%.40s\" %s", what, cell,
             is_rounded ? "has lost digits, most likely in a spreadsheet" : why);
    return false;
}

/* The length without the ".0" of "4096.0". That of "512.000" stays, as it may mean thousands. */
static size_t whole_length(const char *cell)
{
    size_t digits = strspn(cell, "0123456789");
    if (digits == 0 || (cell[digits] != '.' && cell[digits] != ','))
        return strlen(cell);
    size_t zeros = strspn(cell + digits + 1, "0");
    bool may_be_thousands = zeros == 3 && digits <= 3 && cell[0] != '0';
    return zeros && !cell[digits + 1 + zeros] && !may_be_thousands ? digits : strlen(cell);
}

static bool integer(struct row *row, const char *what, const char *cell, uint64_t most,
                    uint64_t *value)
{
    const char *c = cell;
    for (*value = 0; isdigit((unsigned char)*c); c++)
        if (__builtin_mul_overflow(*value, 10, value) ||
            __builtin_add_overflow(*value, *c - '0', value))
            return complain(row, what, cell, "is too large");
    if (c == cell || c != cell + whole_length(cell))
        return complain(row, what, cell, "is not a whole number from 0 up");
    return *value <= most || complain(row, what, cell, "is too large");
}

static bool number(struct row *row, const char *what, const char *cell)
{
    uint64_t value;
    return integer(row, what, cell, UINT64_MAX, &value);
}

static const char *take_fraction(struct row *row, const char *c, uint64_t unit_ns)
{
    if (*c == '.' || *c == ',')
        for (c++; isdigit((unsigned char)*c); c++) {
            row->time_ns += (uint64_t)(*c - '0') * (unit_ns /= 10);
            row->has_fraction |= *c != '0';
        }
    return c;
}

/* The number may have a fraction after a point or a comma, and a small one may be as "5e-05". */
static bool take_time(struct row *row, const char *cell, uint64_t usual_unit_ns)
{
    uint64_t unit_ns = row->units.time_ns ?: usual_unit_ns, exponent;
    const char *c = cell;
    for (row->time_ns = 0; isdigit((unsigned char)*c); c++)
        row->time_ns = row->time_ns * 10 + (uint64_t)(*c - '0') * unit_ns;
    c = c == cell ? c : take_fraction(row, c, unit_ns);
    if (c != cell && strncasecmp(c, "e-", 2) == 0 && integer(row, "time", c + 2, 99, &exponent)) {
        while (exponent-- > 0)
            row->time_ns /= 10;
        row->has_fraction = true;
        return true;
    }
    return (c != cell && !*c) || complain(row, "time", cell, "is not a number");
}

/* The date is as "2024-01-02 10:00:00.5", or with a T and a Z. */
static bool take_date(struct row *row, const char *cell)
{
    struct tm date = {0};
    const char *rest = strptime(cell, "%Y-%m-%d %T", &date) ?: strptime(cell, "%Y-%m-%dT%T", &date);
    if (!rest)
        return false;
    row->time_ns = (uint64_t)timegm(&date) * NS_PER_S;
    rest = take_fraction(row, rest, NS_PER_S);
    return !*rest || is_among(rest, "Z +00:00");
}

static bool take_range(struct row *row, const char *offset, const char *length)
{
    if (!integer(row, "offset", offset, (DISK_BYTES_MAX - REQUEST_BYTES_MAX) / row->units.offset,
                 &row->offset) ||
        !integer(row, "size", length, REQUEST_BYTES_MAX / row->units.size, &row->length))
        return false;
    row->offset *= row->units.offset;
    row->length *= row->units.size;
    return true;
}

bool is_among(const char *cell, const char *words)
{
    size_t cell_length = whole_length(cell);
    for (size_t length; *words; words += length + (words[length] != '\0')) {
        length = strcspn(words, " ");
        if (length == cell_length && strncasecmp(cell, words, length) == 0)
            return true;
    }
    return false;
}

static bool take_type(struct row *row, const char *cell, const char *reads, const char *writes)
{
    row->is_write = is_among(cell, writes);
    return row->is_write || is_among(cell, reads) ||
           complain(row, "type", cell, "is neither a read nor a write");
}

static bool take_word_type(struct row *row, const char *cell)
{
    return take_type(row, cell, "r read", "w write");
}

static enum row_kind verdict(struct row *row, bool is_sound, const char *volume, const char *part)
{
    snprintf(row->volume, sizeof(row->volume), "%.*s%s%.*s", (int)min_u64(whole_length(volume), 48),
             volume, part ? "_" : "", (int)min_u64(whole_length(part ?: ""), 15), part ?: "");
    return !is_sound ? ROW_BAD : row->length || row->has_flush ? ROW_REQUEST : ROW_OTHER;
}

/* The type, the offset and the size. */
static bool take_msr_request(struct row *row, const char *const *cell)
{
    row->has_flush = is_among(cell[0], "flush");
    row->is_fua = is_among(cell[0], "writefua");
    if (!(row->has_flush || take_type(row, cell[0], "r read", "w write writefua")) ||
        !take_range(row, cell[1], cell[2]))
        return false;
    return !row->has_flush || row->offset + row->length == 0 ||
           complain(row, "type", cell[0], "needs an offset and a size of 0");
}

static enum row_kind parse_msr(const struct cells *cells, struct row *row)
{
    const char *const *cell = cells->cell;
    return verdict(row,
                   take_time(row, cell[0], NS_PER_TICK) && number(row, "disk", cell[2]) &&
                       take_msr_request(row, cell + 3),
                   cell[1], cell[2]);
}

static enum row_kind parse_short_msr(const struct cells *cells, struct row *row)
{
    const char *const *cell = cells->cell;
    return verdict(row, take_time(row, cell[0], NS_PER_TICK) && take_msr_request(row, cell + 1),
                   "0", NULL);
}

static enum row_kind parse_spc(const struct cells *cells, struct row *row)
{
    const char *const *cell = cells->cell;
    return verdict(row,
                   number(row, "volume", cell[0]) && take_range(row, cell[1], cell[2]) &&
                       take_word_type(row, cell[3]) && take_time(row, cell[4], NS_PER_S),
                   cell[0], NULL);
}

static enum row_kind parse_fiu(const struct cells *cells, struct row *row)
{
    /* From the end, as the process's name may have spaces. */
    const char *const *cell = cells->cell + cells->count - 6;
    return verdict(row,
                   take_time(row, cells->cell[0], 1) && take_range(row, cell[0], cell[1]) &&
                       take_word_type(row, cell[2]) && number(row, "major", cell[3]) &&
                       number(row, "minor", cell[4]),
                   cell[3], cell[4]);
}

static enum row_kind parse_alibaba(const struct cells *cells, struct row *row)
{
    const char *const *cell = cells->cell;
    return verdict(row,
                   number(row, "volume", cell[0]) && take_word_type(row, cell[1]) &&
                       take_range(row, cell[2], cell[3]) && take_time(row, cell[4], NS_PER_US),
                   cell[0], NULL);
}

static enum row_kind parse_tencent(const struct cells *cells, struct row *row)
{
    const char *const *cell = cells->cell;
    return verdict(row,
                   take_time(row, cell[0], NS_PER_S) && take_range(row, cell[1], cell[2]) &&
                       take_type(row, cell[3], "0", "1") && number(row, "volume", cell[4]),
                   cell[4], NULL);
}

/* The types are SCSI operation codes. SYNCHRONIZE CACHE counts for the whole disk. */
static enum row_kind parse_cloudphysics(const struct cells *cells, struct row *row)
{
    const char *const *cell = cells->cell;
    uint64_t version;
    row->has_flush = is_among(cell[2], SCSI_FLUSHES);
    return verdict(row,
                   integer(row, "version", cell[0], 2, &version) &&
                       take_time(row, cell[1], NS_PER_US) &&
                       (row->has_flush || (take_type(row, cell[2], SCSI_READS, SCSI_WRITES) &&
                                           take_range(row, cell[4], cell[3]))),
                   "0", NULL);
}

/* DiskSim's times are milliseconds with a fraction; MQSim writes whole nanoseconds. */
static enum row_kind parse_disksim(const struct cells *cells, struct row *row)
{
    const char *const *cell = cells->cell;
    uint64_t device, flags = 0;
    bool is_sound = take_time(row, cell[0], strpbrk(cell[0], ".,") ? NS_PER_MS : 1) &&
                    integer(row, "device", cell[1], UINT16_MAX, &device) &&
                    take_range(row, cell[2], cell[3]) && integer(row, "flags", cell[4], 99, &flags);
    row->is_write = flags % 2 == 0;
    return verdict(row, is_sound, cell[1], NULL);
}

static enum row_kind parse_diskmon(const struct cells *cells, struct row *row)
{
    const char *const *cell = cells->cell;
    return verdict(row,
                   number(row, "sequence", cell[0]) && take_time(row, cell[1], NS_PER_S) &&
                       number(row, "disk", cell[3]) && take_word_type(row, cell[4]) &&
                       take_range(row, cell[5], cell[6]),
                   cell[3], NULL);
}

static const char *type_in_words(const struct header *header, const char *cell)
{
    /* One digit or letter is too little to be taken for a SCSI operation code. */
    if (whole_length(cell) == 2 && is_among(cell, SCSI_READS " " SCSI_WRITES " " SCSI_FLUSHES))
        return is_among(cell, SCSI_READS)    ? "read"
               : is_among(cell, SCSI_WRITES) ? "write"
                                             : "flush";
    if (header->one_is_write == header->one_is_read || !is_among(cell, "0 1 false true"))
        return cell;
    return is_among(cell, "1 true") == header->one_is_write ? "write" : "read";
}

static enum row_kind parse_columns(const struct cells *cells, struct row *row)
{
    const char *cell[COLUMNS];
    for (size_t i = 0; i < COLUMNS; i++) {
        size_t index = row->header->cell[i];
        cell[i] = index == NO_CELL ? NULL : index < cells->count ? cells->cell[index] : "";
    }
    const char *time = cell[COLUMN_TIME], *host = cell[COLUMN_HOST];
    const char *request[] = {type_in_words(row->header, cell[COLUMN_TYPE] ?: ""),
                             cell[COLUMN_OFFSET] ?: "", cell[COLUMN_SIZE] ?: ""};
    if (is_among(request[0], "flush"))
        request[1] = request[2] = "0";
    row->time_ns += time ? 0 : UNTIMED_STEP_NS;
    bool is_sound =
        is_among(request[0], "0 1")
            ? complain(row, "type", request[0],
                       "could be a read or a write, so call its column is_write or is_read")
            : (!time || take_date(row, time) || take_time(row, time, NS_PER_S)) &&
                  take_msr_request(row, request);
    return verdict(row, is_sound, host ?: cell[COLUMN_VOLUME] ?: "0", host ? cell[COLUMN_VOLUME] : NULL);
}

/*
 * A request shows at every stage, so only the stage that is seen first counts, or Q once it is
 * seen. Empty flushes choose a stage only until a read or write has.
 */
static bool is_counted_stage(struct row *row, const char *cell, bool has_data)
{
    char action = (char)toupper((unsigned char)cell[0]);
    char *counted = has_data ? &row->blkparse_action : &row->blkparse_flush_action;
    if (!*counted || action == 'Q')
        *counted = action;
    if (row->blkparse_action && (has_data || action != 'Q'))
        row->blkparse_flush_action = row->blkparse_action;
    return action == *counted;
}

/* An F before the operation's letter is a flush that goes first, and one after it is FUA. */
static enum row_kind parse_blkparse(const struct cells *cells, struct row *row)
{
    const char *const *cell = cells->cell;
    char device[VOLUME_NAME_MAX + 1];
    size_t major = strspn(cell[0], "0123456789");
    if (major == 0 || cell[0][major] != ',' || !isdigit((unsigned char)cell[0][major + 1]))
        return ROW_OTHER;
    if (cells->count < 7)
        return verdict(row, complain(row, "event", cell[0], "is cut short"), "", NULL);
    const char *write_letter = strpbrk(cell[6], "Ww");
    bool has_data = strpbrk(cell[6], "RWrw") && !strpbrk(cell[6], "Dd") && cells->count >= 10 &&
                    cell[8][0] == '+';
    row->has_flush = toupper((unsigned char)cell[6][0]) == 'F';
    if (!is_among(cell[5], "Q D C") || !(has_data || row->has_flush) ||
        !is_counted_stage(row, cell[5], has_data))
        return ROW_OTHER;
    row->is_write = write_letter;
    row->is_fua = write_letter && toupper((unsigned char)write_letter[1]) == 'F';
    snprintf(device, sizeof(device), "%.*s", (int)major, cell[0]);
    return verdict(
        row, take_time(row, cell[3], NS_PER_S) && (!has_data || take_range(row, cell[7], cell[9])),
        device, cell[0] + major + 1);
}

static enum row_kind parse_fio(const struct cells *cells, struct row *row)
{
    const char *const *cell = cells->cell;
    size_t count = cells->count;
    if (is_among(cell[0], "fio") || is_among(cell[count - 1], "add open close"))
        return ROW_OTHER;
    if (count < 4)
        return verdict(row, complain(row, "action", cell[count - 1], "has no offset and size"), "",
                       NULL);
    const char *action = cell[count - 3], *file = cell[count - 4], *slash = strrchr(file, '/');
    uint64_t wait_us = 0;
    if (is_among(action, "wait") && integer(row, "wait", cell[count - 2], UINT32_MAX, &wait_us))
        row->time_ns += wait_us * NS_PER_US;
    if (is_among(action, "wait trim"))
        return ROW_OTHER;
    row->has_flush = is_among(action, "sync datasync");
    row->time_ns += row->has_flush ? 0 : UNTIMED_STEP_NS;
    return verdict(
        row,
        (count == 4 || take_time(row, cell[0], NS_PER_US)) &&
            (row->has_flush || take_type(row, action, "read", "write")) &&
            (file[strspn(file, "0123456789")] || complain(row, "file", file, "is a number")) &&
            (row->has_flush || take_range(row, cell[count - 2], cell[count - 1])),
        slash ? slash + 1 : file, NULL);
}

/* The cells are those of the time, the type, the offset, the size and the volume. */
const struct trace_format trace_formats[] = {
    {.name = "msr",
     .least_cells = 7,
     .most_cells = 7,
     .parse = parse_msr,
     .cell = {0, 3, 4, 5, 2},
     .units = {.offset = 1, .size = 1, .time_ns = NS_PER_TICK}},
    {.name = "msr",
     .least_cells = 6,
     .most_cells = 6,
     .parse = parse_msr,
     .cell = {0, 3, 4, 5, 2},
     .units = {.offset = 1, .size = 1, .time_ns = NS_PER_TICK}},
    {.name = "msr",
     .least_cells = 4,
     .most_cells = 4,
     .parse = parse_short_msr,
     .cell = {0, 1, 2, 3, NO_CELL},
     .units = {.offset = 1, .size = 1, .time_ns = NS_PER_TICK}},
    {.name = "spc",
     .least_cells = 5,
     .most_cells = CELLS_MAX,
     .parse = parse_spc,
     .cell = {4, 3, 1, 2, 0},
     .units = {.offset = SECTOR_BYTES, .size = 1}},
    {.name = "fiu",
     .least_cells = 9,
     .most_cells = 12,
     .parse = parse_fiu,
     .cell = {0, 5, 3, 4, 6},
     .units = {.offset = SECTOR_BYTES, .size = SECTOR_BYTES}},
    {.name = "alibaba",
     .least_cells = 5,
     .most_cells = 5,
     .parse = parse_alibaba,
     .cell = {4, 1, 2, 3, 0},
     .units = {.offset = 1, .size = 1}},
    {.name = "tencent",
     .least_cells = 5,
     .most_cells = 5,
     .parse = parse_tencent,
     .cell = {0, 3, 1, 2, 4},
     .units = {.offset = SECTOR_BYTES, .size = SECTOR_BYTES}},
    {.name = "cloudphysics",
     .least_cells = 5,
     .most_cells = 5,
     .parse = parse_cloudphysics,
     .cell = {1, 2, 4, 3, NO_CELL},
     .units = {.offset = SECTOR_BYTES, .size = 1}},
    {.name = "disksim",
     .least_cells = 5,
     .most_cells = 5,
     .parse = parse_disksim,
     .cell = {0, 4, 2, 3, 1},
     .units = {.offset = SECTOR_BYTES, .size = SECTOR_BYTES}},
    {.name = "diskmon",
     .least_cells = 7,
     .most_cells = 7,
     .parse = parse_diskmon,
     .cell = {1, 4, 5, 6, 3},
     .units = {.offset = SECTOR_BYTES, .size = SECTOR_BYTES}},
    {.name = "blkparse",
     .least_cells = 1,
     .most_cells = CELLS_MAX,
     .by_spaces = true,
     .parse = parse_blkparse,
     .units = {.offset = SECTOR_BYTES, .size = SECTOR_BYTES}},
    {.name = "fio",
     .least_cells = 2,
     .most_cells = 5,
     .by_spaces = true,
     .parse = parse_fio,
     .units = {.offset = 1, .size = 1}},
    {.name = "columns",
     .least_cells = 1,
     .most_cells = CELLS_MAX,
     .by_header = true,
     .parse = parse_columns},
    {0},
};

bool header_contradicts(const struct trace_format *format, const struct cells *cells)
{
    static const char offsets[] = "offset lba lbn sector address",
                      sizes[] = "size length len bytes sectors",
                      times[] = "time timestamp responsetime latency";
    if (format->by_spaces || format->by_header || cells->count < format->least_cells ||
        cells->count > format->most_cells)
        return false;
    const char *offset = cells->cell[format->cell[COLUMN_OFFSET]],
               *size = cells->cell[format->cell[COLUMN_SIZE]];
    return is_among(offset, sizes) || is_among(offset, times) || is_among(size, offsets) ||
           is_among(size, times);
}

enum row_kind row_parse(const struct trace_format *format, const struct cells *cells,
                        struct row *row)
{
    row->length = 0;
    row->has_flush = row->is_fua = row->has_fraction = false;
    if (cells->count == 0)
        return ROW_OTHER;
    bool may_be_longer = row->allows_extra_cells && format->least_cells == format->most_cells;
    if (cells->count >= format->least_cells &&
        (cells->count <= format->most_cells || may_be_longer))
        return format->parse(cells, row);
    snprintf(row->fault, sizeof(row->fault), "the row has %zu cells, not %zu", cells->count,
             format->least_cells);
    return ROW_BAD;
}
