#include "trace/input.h"

#include <errno.h>
#include <fcntl.h>
#include <iconv.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>

#include "common/encoding.h"
#include "common/memory.h"

#define BUFFER_BYTES 65536U
#define SNIFF_BYTES 4U
#define GZIP_WINDOW_BITS (16 + MAX_WBITS)

struct buffer {
    char bytes[BUFFER_BYTES];
    size_t start, end;
    bool is_last; /* nothing will follow these bytes */
};

/* Bytes go from `stored` to `plain` to `text`. */
struct input {
    const char *path;
    int fd;
    uint64_t position, size, line_number;
    struct buffer stored, plain, text;
    bool is_gzip, in_frame, is_wide, after_return;
    z_stream gzip;
    ZSTD_DStream *zstd;
    iconv_t converter;
};

static size_t held(const struct buffer *buffer)
{
    return buffer->end - buffer->start;
}

static void make_room(struct buffer *buffer)
{
    memmove(buffer->bytes, buffer->bytes + buffer->start, held(buffer));
    buffer->end -= buffer->start;
    buffer->start = 0;
}

static void pass_on(struct buffer *from, struct buffer *to)
{
    size_t count = min_u64(held(from), BUFFER_BYTES - to->end);
    memcpy(to->bytes + to->end, from->bytes + from->start, count);
    from->start += count;
    to->end += count;
}

static int fill_stored(struct input *input, struct error *error)
{
    struct buffer *stored = &input->stored;
    make_room(stored);
    ssize_t count = read(input->fd, stored->bytes + stored->end, BUFFER_BYTES - stored->end);
    if (count < 0)
        return error_set(error, -errno, "cannot read %s: %s", input->path, strerror(errno));
    stored->end += (size_t)count;
    stored->is_last = count == 0;
    input->position += (uint64_t)count;
    return 0;
}

static bool inflate_some(struct input *input)
{
    struct buffer *from = &input->stored, *to = &input->plain;
    z_stream *gzip = &input->gzip;
    gzip->next_in = (Bytef *)from->bytes + from->start;
    gzip->avail_in = (uInt)held(from);
    gzip->next_out = (Bytef *)to->bytes + to->end;
    gzip->avail_out = (uInt)(BUFFER_BYTES - to->end);
    int result = inflate(gzip, Z_NO_FLUSH);
    from->start = from->end - gzip->avail_in;
    to->end = BUFFER_BYTES - gzip->avail_out;
    input->in_frame = result != Z_STREAM_END;
    return result == Z_OK || result == Z_BUF_ERROR ||
           (result == Z_STREAM_END && inflateReset(gzip) == Z_OK);
}

static bool unzstd_some(struct input *input)
{
    ZSTD_inBuffer from = {input->stored.bytes, input->stored.end, input->stored.start};
    ZSTD_outBuffer to = {input->plain.bytes, BUFFER_BYTES, input->plain.end};
    size_t result = ZSTD_decompressStream(input->zstd, &to, &from);
    input->stored.start = from.pos;
    input->plain.end = to.pos;
    input->in_frame = result != 0;
    return !ZSTD_isError(result);
}

static int fill_plain(struct input *input, struct error *error)
{
    struct buffer *stored = &input->stored, *plain = &input->plain;
    int result = held(stored) || stored->is_last ? 0 : fill_stored(input, error);
    if (result < 0)
        return result;
    make_room(plain);
    size_t before = plain->end;
    bool is_sound = true;
    if (!input->is_gzip && !input->zstd)
        pass_on(stored, plain);
    else if (held(stored) || input->in_frame)
        is_sound = input->is_gzip ? inflate_some(input) : unzstd_some(input);
    plain->is_last = stored->is_last && !held(stored) && plain->end == before;
    if (!is_sound || (plain->is_last && input->in_frame))
        return error_set(error, -EINVAL, "%s: the compressed data is damaged or cut short",
                         input->path);
    return 0;
}

static int fill_text(struct input *input, struct error *error)
{
    struct buffer *plain = &input->plain, *text = &input->text;
    int result = held(plain) >= SNIFF_BYTES || plain->is_last ? 0 : fill_plain(input, error);
    if (result < 0)
        return result;
    make_room(text);
    if (input->is_wide) {
        char *from = plain->bytes + plain->start, *to = text->bytes + text->end;
        size_t left = held(plain), room = BUFFER_BYTES - text->end;
        if (iconv(input->converter, &from, &left, &to, &room) == (size_t)-1 &&
            (errno == EILSEQ || (errno == EINVAL && plain->is_last)))
            return error_set(error, -EINVAL, "%s is not sound UTF-16; save it as UTF-8",
                             input->path);
        plain->start = plain->end - left;
        text->end = BUFFER_BYTES - room;
    } else {
        pass_on(plain, text);
    }
    text->is_last = plain->is_last && !held(plain);
    return 0;
}

static int sniff(struct input *input, struct error *error)
{
    int result = 0;
    while (result == 0 && held(&input->stored) < SNIFF_BYTES && !input->stored.is_last)
        result = fill_stored(input, error);
    input->is_gzip = memcmp(input->stored.bytes, "\x1f\x8b", 2) == 0;
    if (input->is_gzip && inflateInit2(&input->gzip, GZIP_WINDOW_BITS) != Z_OK)
        out_of_memory();
    if (memcmp(input->stored.bytes, "\x28\xb5\x2f\xfd", 4) == 0)
        input->zstd = ZSTD_createDStream();
    while (result == 0 && held(&input->plain) < SNIFF_BYTES && !input->plain.is_last)
        result = fill_plain(input, error);
    struct encoding encoding = encoding_of(input->plain.bytes, held(&input->plain));
    input->plain.start = encoding.mark_bytes;
    if (result < 0 || !encoding.name)
        return result;
    input->converter = iconv_open("UTF-8", encoding.name);
    input->is_wide = (intptr_t)input->converter != -1;
    return input->is_wide
               ? 0
               : error_set(error, -EINVAL, "%s is UTF-16; save it as UTF-8", input->path);
}

struct input *input_open(const char *path, struct error *error)
{
    bool is_standard = strcmp(path, "-") == 0;
    int fd = is_standard ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
    struct stat status;
    if (fd < 0) {
        error_set(error, 0, "cannot read %s: %s", path, strerror(errno));
        return NULL;
    }
    struct input *input = must_calloc(1, sizeof(*input));
    input->path = is_standard ? "standard input" : path;
    input->fd = fd;
    input->size = fstat(fd, &status) == 0 && S_ISREG(status.st_mode) ? (uint64_t)status.st_size : 0;
    if (sniff(input, error) == 0)
        return input;
    input_close(input);
    return NULL;
}

void input_close(struct input *input)
{
    if (input->is_gzip)
        inflateEnd(&input->gzip);
    if (input->is_wide)
        iconv_close(input->converter);
    ZSTD_freeDStream(input->zstd);
    close(input->fd);
    free(input);
}

int input_line(struct input *input, char line[LINE_BYTES_MAX + 1], struct error *error)
{
    struct buffer *text = &input->text;
    size_t length = 0;
    input->line_number++;
    for (;;) {
        while (!held(text) && !text->is_last) {
            int result = fill_text(input, error);
            if (result < 0)
                return result;
        }
        line[length] = '\0';
        if (!held(text))
            return length > 0;
        char c = text->bytes[text->start++];
        bool ends_pair = c == '\n' && input->after_return;
        input->after_return = c == '\r';
        if (ends_pair)
            continue;
        if (c == '\n' || c == '\r')
            return 1;
        if (c == '\0' || length == LINE_BYTES_MAX)
            return error_set(error, -EINVAL,
                             "%s:%" PRIu64 ": %s; this is not a trace in a text format",
                             input->path, input->line_number,
                             c ? "the line is too long (over 4096 bytes)" : "there is a zero byte");
        line[length++] = c;
    }
}

uint64_t input_position(const struct input *input)
{
    return input->position;
}

uint64_t input_size(const struct input *input)
{
    return input->size;
}
