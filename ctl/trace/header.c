#include "trace/header.h"

#include <ctype.h>
#include <string.h>

#include "common/bounds.h"
#include "trace/input.h"

#define NAME_MAX_BYTES 64U

/* Names are compared in lower case, with only their letters and digits. */
static const char *const column_names[COLUMNS] = {
    [COLUMN_TIME] = "time timestamp ts t starttime arrivaltime arrival issuetime datetime",
    [COLUMN_TYPE] = "type op opcode operation request rw readwrite iotype optype requesttype "
                    "direction action iswrite write isread read",
    [COLUMN_OFFSET] = "offset lba lbn sector address addr position pos byteoffset startsector "
                      "sectoroffset startoffset iooffset",
    [COLUMN_SIZE] = "size length len bytes sectors iosize requestsize nbytes nsectors nrsector "
                    "numsectors sectorcount bytecount",
    [COLUMN_VOLUME] = "volume volumeid vol disk diskid disknumber device deviceid dev lun asu",
    [COLUMN_HOST] = "host hostname vm",
    [COLUMN_OTHER] = "latency duration responsetime response pid cpu seq sequence index row",
};

uint64_t time_unit_called(const char *word)
{
    return is_among(word, "s sec secs seconds")     ? NS_PER_S
           : is_among(word, "ms msec milliseconds") ? NS_PER_MS
           : is_among(word, "us usec microseconds") ? NS_PER_US
           : is_among(word, "100ns ticks")          ? NS_PER_TICK
           : is_among(word, "ns nsec nanoseconds")  ? 1
                                                    : 0;
}

static void simplify(const char *cell, char name[NAME_MAX_BYTES])
{
    size_t length = 0;
    for (; *cell && length < NAME_MAX_BYTES - 1; cell++) {
        if (strncmp(cell, "µ", strlen("µ")) == 0)
            name[length++] = 'u';
        else if (isalnum((unsigned char)*cell))
            name[length++] = (char)tolower((unsigned char)*cell);
    }
    name[length] = '\0';
}

static uint64_t unit_called(enum column column, const char *word)
{
    word += strncmp(word, "in", 2) == 0 ? 2 : 0;
    if (column == COLUMN_TIME || column == COLUMN_OTHER)
        return time_unit_called(word);
    if (column != COLUMN_OFFSET && column != COLUMN_SIZE)
        return 0;
    return is_among(word, "b byte bytes")     ? 1
           : is_among(word, "sector sectors") ? SECTOR_BYTES
           : is_among(word, "kb kib")         ? KIB
                                              : 0;
}

static uint64_t unit_implied(enum column column, const char *name)
{
    if (column == COLUMN_TIME)
        return time_unit_called(name);
    return strstr(name, "byte")                                  ? 1
           : strstr(name, "sector") || is_among(name, "lba lbn") ? SECTOR_BYTES
                                                                 : 0;
}

/* A name is one of the column's own, which a unit may follow. */
static bool is_name_of(enum column column, const char *name, uint64_t *unit)
{
    *unit = unit_implied(column, name);
    if (is_among(name, column_names[column]) || (column == COLUMN_TIME && *unit))
        return true;
    char stem[NAME_MAX_BYTES] = "";
    for (size_t length = 1; name[length - 1]; length++) {
        stem[length - 1] = name[length - 1];
        *unit = unit_called(column, name + length);
        if (*unit && is_among(stem, column_names[column]))
            return true;
    }
    return false;
}

static void take_name(struct header *header, const char *cell, size_t index, size_t *request_cell)
{
    char name[NAME_MAX_BYTES];
    simplify(cell, name);
    for (enum column column = 0; column < COLUMNS; column++) {
        uint64_t unit = 0;
        bool is_named = name[0] ? is_name_of(column, name, &unit) : column == COLUMN_OTHER;
        if (is_named && column == COLUMN_OTHER)
            header->other_cells |= UINT64_C(1) << index;
        /* Two columns may name a volume together, as a host and its disk do. */
        if (is_named && column == COLUMN_VOLUME && header->cell[COLUMN_HOST] == NO_CELL) {
            header->cell[COLUMN_HOST] = header->cell[COLUMN_VOLUME];
            header->cell[COLUMN_VOLUME] = NO_CELL;
        }
        if (!is_named || column == COLUMN_OTHER || header->cell[column] != NO_CELL)
            continue;
        /* "request" may also number the rows, so a plainer name of the type goes first. */
        if (is_among(name, "request")) {
            *request_cell = index;
            continue;
        }
        header->cell[column] = index;
        if (column == COLUMN_TIME)
            header->units.time_ns = unit;
        if (column == COLUMN_OFFSET)
            header->units.offset = unit;
        if (column == COLUMN_SIZE)
            header->units.size = unit;
        header->one_is_write |= is_among(name, "iswrite write");
        header->one_is_read |= is_among(name, "isread read");
    }
}

bool header_read(const char *line, struct header *header)
{
    char copy[LINE_BYTES_MAX + 1];
    struct cells cells;
    size_t request_cell = NO_CELL;
    *header = (struct header){.separators = strchr(line, ';')    ? ";"
                                            : strchr(line, ',')  ? ","
                                            : strchr(line, '\t') ? "\t"
                                                                 : " \t"};
    line += header->separators[0] == ' ' && strncmp(line, "# ", 2) == 0 ? 2 : 0;
    memcpy(copy, line, strlen(line) + 1);
    cells_split_at(copy, header->separators, &cells);
    for (size_t i = 0; i < COLUMNS; i++)
        header->cell[i] = NO_CELL;
    for (size_t i = 0; i < cells.count; i++)
        take_name(header, cells.cell[i], i, &request_cell);
    if (header->cell[COLUMN_TYPE] == NO_CELL)
        header->cell[COLUMN_TYPE] = request_cell;
    return header->cell[COLUMN_OFFSET] != NO_CELL && header->cell[COLUMN_SIZE] != NO_CELL;
}

bool header_fits(const struct header *header, const struct trace_format *format)
{
    for (size_t i = 0; i <= COLUMN_VOLUME; i++)
        if (header->cell[i] != NO_CELL && header->cell[i] != format->cell[i])
            return false;
    for (size_t i = 0; i <= COLUMN_VOLUME; i++)
        if (format->cell[i] != NO_CELL && header->other_cells >> format->cell[i] & 1)
            return false;
    return !(header->one_is_write && strcmp(format->name, "disksim") == 0) &&
           !(header->one_is_read && strcmp(format->name, "tencent") == 0);
}
