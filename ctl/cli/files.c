#include "cli/files.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/units.h"

struct bounded_input {
    FILE *stream;
    uint64_t bytes, most_bytes;
};

bool is_standard_stream(const char *path)
{
    return !path || strcmp(path, "-") == 0;
}

static size_t read_some(void *buffer, size_t room, void *context)
{
    static const char byte_order_mark[] = "\xef\xbb\xbf";
    struct bounded_input *input = context;
    size_t count = fread(buffer, 1, room, input->stream), mark = strlen(byte_order_mark);
    if (input->bytes == 0 && count >= mark && memcmp(buffer, byte_order_mark, mark) == 0)
        memset(buffer, ' ', mark);
    input->bytes += count;
    return input->bytes > input->most_bytes ? 0 : count;
}

json_t *load_json(const char *path, uint64_t most_bytes, struct error *error)
{
    struct bounded_input input = {is_standard_stream(path) ? stdin : fopen(path, "re"), 0,
                                  most_bytes};
    const char *name = is_standard_stream(path) ? "the standard input" : path;
    json_error_t fault;
    json_t *value = input.stream ? json_load_callback(read_some, &input, 0, &fault) : NULL;
    if (!input.stream || ferror(input.stream))
        error_set(error, 0, "cannot read %s: %s", name, strerror(errno));
    else if (input.bytes > most_bytes)
        error_set(error, 0, "%s is larger than %s", name, size_text(most_bytes).text);
    else if (!value)
        error_set(error, 0, "%s:%d: this is not JSON in UTF-8: %s", name, fault.line, fault.text);
    if (input.stream && !is_standard_stream(path))
        fclose(input.stream);
    return value;
}

int save_file(const char *path, void (*write)(FILE *stream, const void *content),
              const void *content, struct error *error)
{
    if (is_standard_stream(path)) {
        write(stdout, content);
        return 0;
    }
    FILE *stream = fopen(path, "we");
    if (stream)
        write(stream, content);
    bool has_failed = !stream || ferror(stream);
    if ((stream && fclose(stream) != 0) || has_failed)
        return error_set(error, -EIO, "cannot write %s: %s", path, strerror(errno));
    return 0;
}
