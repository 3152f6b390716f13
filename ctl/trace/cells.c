/* Splits a row at semicolons, tabs, commas or spaces, whichever of these it has first. */
#include <string.h>

#include "trace/formats.h"

#define BLANKS " \t"

static char *trimmed(char *cell)
{
    cell += strspn(cell, BLANKS "\"");
    for (size_t length = strlen(cell); length && strchr(BLANKS "\"", cell[length - 1]); length--)
        cell[length - 1] = '\0';
    return cell;
}

static size_t cell_length(const char *cell, const char *separators)
{
    const char *start = cell + strspn(cell, " ");
    const char *closing = *start == '"' ? strchr(start + 1, '"') : NULL;
    size_t quoted = closing ? (size_t)(closing - cell) : 0;
    return quoted + strcspn(cell + quoted, separators);
}

static const char *separators_of(const char *line, bool by_spaces)
{
    const char *tab = strchr(line + strspn(line, BLANKS), '\t');
    const char *comma = strchr(line, ',');
    if (by_spaces)
        return BLANKS;
    if (strchr(line, ';'))
        return ";";
    /* Tabs may only pad a row of commas, and commas may be the decimal marks in a row of tabs. */
    if (comma && (!tab || (comma < tab && comma != strrchr(line, ','))))
        return ",";
    return BLANKS;
}

void cells_split(char *line, bool by_spaces, struct cells *cells)
{
    cells_split_at(line, separators_of(line, by_spaces), cells);
}

void cells_split_at(char *line, const char *separators, struct cells *cells)
{
    bool merges = separators[0] == ' ';
    size_t count = 0;
    cells->count = 0;
    for (char *at = line; at && count < CELLS_MAX;) {
        at += merges ? strspn(at, BLANKS) : 0;
        char *end = at + cell_length(at, separators), *next = *end ? end + 1 : NULL;
        *end = '\0';
        cells->cell[count] = trimmed(at);
        if (cells->cell[count++][0])
            cells->count = count;
        at = next;
    }
}
