/*
 * Packs a source into one text, and unpacks it, so that a config can be read again as it was. The
 * text has the numbers of files and lines, each file's name behind its length, each line's file and
 * number, and then the source behind its length. Only the program that packed it reads it.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "config/source.h"

char *source_pack(const struct source *source)
{
    char *packed;
    size_t length, file = 0;
    FILE *stream = open_memstream(&packed, &length);
    if (!stream)
        out_of_memory();
    fprintf(stream, "%zu %zu ", source->file_count, source->line_count);
    for (size_t i = 0; i < source->file_count; i++)
        fprintf(stream, "%zu %s", strlen(source->files[i]), source->files[i]);
    for (size_t i = 0; i < source->line_count; i++) {
        while (source->files[file] != source->origins[i].file)
            file = file + 1 < source->file_count ? file + 1 : 0;
        fprintf(stream, "%zu %u ", file, source->origins[i].line);
    }
    fprintf(stream, "%zu %s", strlen(source->text), source->text);
    if (fclose(stream) != 0)
        out_of_memory();
    return packed;
}

static size_t take_number(const char **at)
{
    char *end;
    size_t number = strtoul(*at, &end, 10);
    *at = end + 1;
    return number;
}

void source_unpack(struct source *source, const char **packed)
{
    *source = (struct source){.file_count = take_number(packed)};
    source->line_count = take_number(packed);
    source->origins = must_calloc(source->line_count + 1, sizeof(*source->origins));
    for (size_t i = 0; i < source->file_count; i++) {
        size_t length = take_number(packed);
        source->files[i] = must_format("%.*s", (int)length, *packed);
        *packed += length;
    }
    for (size_t i = 0; i < source->line_count; i++) {
        source->origins[i].file = source->files[take_number(packed)];
        source->origins[i].line = (unsigned)take_number(packed);
    }
    source->length = take_number(packed);
    source->text = must_format("%.*s", (int)source->length, *packed);
    *packed += source->length;
}
