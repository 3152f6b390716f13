/* Reads a text file of bounded size as UTF-8 with LF line ends, however an editor saved it. */
#include <errno.h>
#include <fcntl.h>
#include <iconv.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/encoding.h"
#include "common/memory.h"
#include "config/source.h"

static ssize_t read_all(int fd, char *buffer, size_t room)
{
    size_t length = 0;
    for (ssize_t count = 1; count != 0 && length < room; length += (size_t)count) {
        count = read(fd, buffer + length, room - length);
        if (count < 0)
            return -errno;
    }
    return (ssize_t)length;
}

/* Gives the length in UTF-8, or -1. */
static ssize_t decode(char **text, size_t length)
{
    struct encoding encoding = encoding_of(*text, length);
    char *in = *text + encoding.mark_bytes;
    length -= encoding.mark_bytes;
    if (!encoding.name) {
        memmove(*text, in, length);
        return (ssize_t)length;
    }
    size_t room = 2 * length;
    char *decoded = must_calloc(room + 1, 1), *out = decoded;
    iconv_t converter = iconv_open("UTF-8", encoding.name);
    bool is_open = (intptr_t)converter != -1;
    bool whole = is_open && iconv(converter, &in, &length, &out, &room) != (size_t)-1;
    if (is_open)
        iconv_close(converter);
    free(*text);
    *text = decoded;
    return whole ? out - decoded : -1;
}

static void unify_line_ends(char *text, size_t length)
{
    char *out = text;
    text[length] = '\0';
    for (const char *in = text; *in; in++)
        if (in[0] != '\r' || in[1] != '\n')
            *out++ = (char)(*in == '\r' ? '\n' : *in);
    *out = '\0';
}

int read_text_file(const char *path, size_t most_bytes, char **text, struct error *error)
{
    /* A pipe that nobody writes must not hold up a reload. */
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    struct stat status;
    *text = NULL;
    if (fd < 0)
        return error_set(error, -errno, "cannot read %s: %s", path, strerror(errno));
    if (fstat(fd, &status) < 0 || !S_ISREG(status.st_mode)) {
        close(fd);
        return error_set(error, -EINVAL, "cannot read %s: it is a directory or a special file",
                         path);
    }
    size_t room = min_u64((uint64_t)status.st_size, most_bytes) + 1;
    *text = must_calloc(room + 1, 1);
    ssize_t length = read_all(fd, *text, room);
    close(fd);
    if (length < 0)
        return error_set(error, (int)length, "cannot read %s: %s", path, strerror((int)-length));
    if ((size_t)length > most_bytes)
        return error_set(error, -EFBIG, "%s is too large; a config may have 4 MiB in all", path);
    length = decode(text, (size_t)length);
    if (length < 0 || memchr(*text, '\0', (size_t)length))
        return error_set(error, -EINVAL, "%s is not text; save it as UTF-8", path);
    unify_line_ends(*text, (size_t)length);
    return 0;
}
