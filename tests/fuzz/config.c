/* Any file gives a config or a message. */
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "config/config.h"
#include "fuzz.h"

/* libconfig 1.5 leaks a text that it has read when a syntax error follows. */
const char *__lsan_default_suppressions(void);
const char *__lsan_default_suppressions(void)
{
    return "leak:libconfig.so";
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct error error = {""};
    char path[32];
    /* It would read files that are not the fuzzer's own. */
    if (memmem(data, size, "@", 1))
        return 0;
    int fd = memfd_create("config", 0);
    INVARIANT(fd >= 0 && write(fd, data, size) == (ssize_t)size);
    snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    struct config *config = config_parse(path, &error);
    INVARIANT(config || strstr(error.text, path));
    config_free(config);
    close(fd);
    return 0;
}
