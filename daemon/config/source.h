/*
 * Turns a config file into text that is safe to hand to libconfig. Given the file itself, libconfig
 * would wrap large integers, drop all that follows an unclosed comment, and end the process over a
 * bad @include. Each line remembers the file and line that it came from, for error messages.
 */
#pragma once

#include "common/error.h"

#define SOURCE_BYTES_MAX (4 * MIB)
#define SOURCE_FILES_MAX 1100U

struct origin {
    const char *file;
    unsigned line;
};

struct source {
    char *text; /* UTF-8, with every @include replaced and no comments */
    size_t length, read_bytes;
    struct origin *origins; /* of each line */
    size_t line_count;
    char *files[SOURCE_FILES_MAX];
    size_t file_count;
};

int source_read(struct source *source, const char *path, struct error *error);
void source_destroy(struct source *source);
/* Gives the file that was read another path, for messages. */
void source_rename(struct source *source, const char *path);
/* In snapshot.c. The caller frees the text. */
char *source_pack(const struct source *source);
/* Moves past what it has read, to the next packed source or the end of the text. */
void source_unpack(struct source *source, const char **packed);
/* Lines count from 1, as libconfig's do. */
struct origin source_origin(const struct source *source, unsigned line);

/* The file's text in UTF-8 with LF line ends, if it has at most that many bytes. */
int read_text_file(const char *path, size_t most_bytes, char **text, struct error *error);
