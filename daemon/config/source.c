#include "config/source.h"

#include <ctype.h>
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "common/paths.h"

#define INCLUDE_DEPTH_MAX 8U
#define NESTING_MAX 16U
/* libconfig compares each name in a group with all before it. */
#define VALUES_MAX 20000U
#define INCLUDE "@include"
#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-*"

struct open_file {
    char *text;
    const char *at;
    struct origin origin;
};

struct scanner {
    struct source *source;
    struct error *error;
    struct open_file files[INCLUDE_DEPTH_MAX];
    struct open_file *file; /* the one being read */
    unsigned depth, nesting, values;
    size_t last_token; /* its place in the output */
    char key[41];
};

static int PRINTF_LIKE(2) complain(const struct scanner *scanner, const char *format, ...)
{
    char text[sizeof(scanner->error->text)];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    return error_set(scanner->error, -EINVAL, "%s:%u: %s", scanner->file->origin.file,
                     scanner->file->origin.line, text);
}

static void begin_line(struct scanner *scanner)
{
    struct source *source = scanner->source;
    if (source->line_count)
        source->text[source->length++] = '\n';
    if (source->line_count % 1024 == 0)
        source->origins =
            must_realloc(source->origins, source->line_count + 1024, sizeof(struct origin));
    source->origins[source->line_count++] = scanner->file->origin;
}

static int copy(struct scanner *scanner, size_t length)
{
    struct source *source = scanner->source;
    scanner->last_token = source->length;
    memcpy(source->text + source->length, scanner->file->at, length);
    source->length += length;
    scanner->file->at += length;
    return 0;
}

static int skip(struct scanner *scanner, size_t length)
{
    for (; length > 0; length--) {
        if (*scanner->file->at++ == '\n') {
            scanner->file->origin.line++;
            begin_line(scanner);
        } else if (length == 1) {
            scanner->source->text[scanner->source->length++] = ' ';
        }
    }
    return 0;
}

/* It takes ownership of the path. */
static int enter_file(struct scanner *scanner, char *path)
{
    struct source *source = scanner->source;
    struct open_file *file = &scanner->files[scanner->depth];
    source->files[source->file_count++] = path;
    int result =
        read_text_file(path, SOURCE_BYTES_MAX - min_u64(source->read_bytes, SOURCE_BYTES_MAX),
                       &file->text, scanner->error);
    if (result < 0) {
        free(file->text);
        return scanner->depth ? complain(scanner, "%s", scanner->error->text) : result;
    }
    source->read_bytes += strlen(file->text);
    source->text = must_realloc(source->text, source->read_bytes + 2 * source->file_count + 1, 1);
    file->at = file->text;
    file->origin = (struct origin){path, 1};
    scanner->file = file;
    scanner->depth++;
    begin_line(scanner);
    return 0;
}

/* Gives the length with both quotes, or 0 if the string does not end on its line. */
static size_t string_length(const char *text)
{
    size_t length = 1;
    while (text[length] && text[length] != '"' && text[length] != '\n')
        length += text[length] == '\\' && text[length + 1] && text[length + 1] != '\n' ? 2 : 1;
    return text[length] == '"' ? length + 1 : 0;
}

static int scan_include(struct scanner *scanner)
{
    const char *quote = scanner->file->at + strlen(INCLUDE);
    quote += strspn(quote, " \t");
    size_t length = *quote == '"' ? string_length(quote) : 0;
    if (length == 0)
        return complain(scanner, "write it as @include \"FILE\"");
    if (scanner->depth == INCLUDE_DEPTH_MAX || scanner->source->file_count == SOURCE_FILES_MAX)
        return complain(scanner,
                        "too many levels or files of @include; does a file include itself?");
    char *name = must_format("%.*s", (int)length - 2, quote + 1);
    char *directory = path_directory(scanner->file->origin.file);
    char *path = path_absolute(directory, name);
    free(name);
    free(directory);
    scanner->file->at = quote + length;
    return enter_file(scanner, path);
}

/* A number is decimal, but libconfig from 1.7 on would take a leading zero for octal. */
static int copy_number(struct scanner *scanner, size_t length)
{
    const char *end = scanner->file->at + length;
    if (strchr("+-", *scanner->file->at))
        copy(scanner, 1);
    while (scanner->file->at[0] == '0' && isdigit((unsigned char)scanner->file->at[1]))
        scanner->file->at++;
    return copy(scanner, (size_t)(end - scanner->file->at));
}

static int scan_number(struct scanner *scanner)
{
    const char *at = scanner->file->at;
    char *end;
    (void)strtod(at, &end);
    size_t length = (size_t)(end - at), gap = strspn(end, " \t");
    bool is_integer = strspn(at, "+-0123456789") >= length || strcspn(at, "xX") < length;
    size_t suffix = strspn(end + gap, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ%");
    const char *after = end + gap + suffix + strspn(end + gap + suffix, NAME_CHARACTERS " \t");
    if (length == 0)
        return copy(scanner, 1);
    if (is_integer && *end == 'L' && length < 19)
        return copy_number(scanner, length + min_u64(strspn(end, "L"), 2));
    if (suffix && *after != '=' && *after != ':' && *end != 'L')
        return complain(scanner, "%s: put the value in quotes, as \"%.*s\"", scanner->key,
                        (int)min_u64(length + gap + suffix, 40), at);
    double value = strtod(at, NULL);
    if (is_integer && (value > INT32_MAX || value < INT32_MIN))
        return complain(scanner,
                        "%s: the integer %.*s is too large to be read right; put it in quotes",
                        scanner->key, (int)min_u64(length, 40), at);
    return copy_number(scanner, length);
}

static int scan_word(struct scanner *scanner)
{
    const char *at = scanner->file->at;
    size_t length = strspn(at, NAME_CHARACTERS);
    const struct source *source = scanner->source;
    bool is_value =
        scanner->last_token < source->length && strchr("=:", source->text[scanner->last_token]);
    bool is_boolean = (length == 4 && strncasecmp(at, "true", 4) == 0) ||
                      (length == 5 && strncasecmp(at, "false", 5) == 0);
    if (is_value && !is_boolean)
        return complain(scanner, "%s: put the value in quotes, as \"%.*s\", or write true or false",
                        scanner->key, (int)min_u64(strcspn(at, ";,}\n"), 40), at);
    if (!is_value)
        snprintf(scanner->key, sizeof(scanner->key), "%.*s", (int)min_u64(length, 40), at);
    return copy(scanner, length);
}

static int scan_punctuation(struct scanner *scanner)
{
    struct source *source = scanner->source;
    char c = *scanner->file->at;
    if (strchr("({[", c) && ++scanner->nesting > NESTING_MAX)
        return complain(scanner, "brackets are nested too deeply");
    if (strchr("=:,", c) && ++scanner->values > VALUES_MAX)
        return complain(scanner, "there are more than %u settings", VALUES_MAX);
    scanner->nesting -= strchr(")}]", c) && scanner->nesting;
    if (strchr(")]", c) && scanner->last_token < source->length &&
        source->text[scanner->last_token] == ',')
        source->text[scanner->last_token] = ' ';
    return copy(scanner, 1);
}

static int scan_string(struct scanner *scanner)
{
    const struct source *source = scanner->source;
    const char *at = scanner->file->at;
    size_t length = string_length(at);
    if (length == 0)
        return complain(scanner, "%s: a quote is not closed on this line; use straight quotes (\")",
                        scanner->key);
    if (scanner->last_token < source->length && source->text[scanner->last_token] == '"')
        return complain(scanner, "%s: two texts follow each other; is a comma missing?",
                        scanner->key);
    for (size_t i = 0; i < length; i++)
        if (strncasecmp(at + i, "\\x00", 4) == 0)
            return complain(scanner, "%s: a text cannot hold a zero byte", scanner->key);
    return copy(scanner, length);
}

static int scan_token(struct scanner *scanner)
{
    const char *at = scanner->file->at;
    if (isspace((unsigned char)*at))
        return skip(scanner, 1);
    if (strncmp(at, "\xc2\xa0", 2) == 0)
        return skip(scanner, 2);
    if (*at == '#' || strncmp(at, "//", 2) == 0)
        return skip(scanner, strcspn(at, "\n"));
    if (strncmp(at, "/*", 2) == 0) {
        const char *end = strstr(at + 2, "*/");
        return end ? skip(scanner, (size_t)(end + 2 - at))
                   : complain(scanner, "this comment is never closed; end it with */");
    }
    if (strncmp(at, INCLUDE, strlen(INCLUDE)) == 0)
        return scan_include(scanner);
    if (*at == '"')
        return scan_string(scanner);
    if (*at == '\'' ||
        (strncmp(at, "\xe2\x80", 2) == 0 && at[2] && strchr("\x98\x99\x9c\x9d\x9e", at[2])) ||
        *at == '\x93' || *at == '\x94')
        return complain(scanner, "%s: use straight double quotes (\"), not curly or single ones",
                        scanner->key);
    if (isdigit((unsigned char)*at) || strchr("+-.", *at))
        return scan_number(scanner);
    if (isalpha((unsigned char)*at) || *at == '/')
        return *at == '/' ? complain(scanner, "%s: put the path in quotes", scanner->key)
                          : scan_word(scanner);
    if (strchr("(){}[]=:,;", *at))
        return scan_punctuation(scanner);
    return complain(scanner, "byte 0x%02x does not belong outside quotes", (unsigned char)*at);
}

int source_read(struct source *source, const char *path, struct error *error)
{
    struct scanner scanner = {
        .source = source, .error = error, .last_token = SIZE_MAX, .key = "syntax"};
    *source = (struct source){0};
    int result = enter_file(&scanner, must_strdup(path));
    while (scanner.depth > 0) {
        if (result == 0 && *scanner.file->at) {
            result = scan_token(&scanner);
            continue;
        }
        free(scanner.files[--scanner.depth].text);
        if (scanner.depth > 0) {
            scanner.file = &scanner.files[scanner.depth - 1];
            begin_line(&scanner);
        }
    }
    if (result == 0)
        source->text[source->length] = '\0';
    return result;
}

void source_destroy(struct source *source)
{
    for (size_t i = 0; i < source->file_count; i++)
        free(source->files[i]);
    free(source->text);
    free(source->origins);
}

void source_rename(struct source *source, const char *path)
{
    char *old = source->files[0];
    source->files[0] = must_strdup(path);
    for (size_t i = 0; i < source->line_count; i++)
        if (source->origins[i].file == old)
            source->origins[i].file = source->files[0];
    free(old);
}

struct origin source_origin(const struct source *source, unsigned line)
{
    return source->origins[min_u64(max_u64(line, 1), source->line_count) - 1];
}
