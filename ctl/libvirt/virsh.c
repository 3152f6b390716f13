#include "libvirt/virsh.h"

#include <errno.h>
#include <stdlib.h>

#include "cli/tool.h"

char *virsh_run(const char *uri, const char *const *words, const char *input, struct error *error)
{
    const char *command[TOOL_WORDS_MAX + 1] = {"virsh", "--quiet"};
    size_t count = 2;
    if (uri) {
        command[count++] = "--connect";
        command[count++] = uri;
    }
    while (*words && count < TOOL_WORDS_MAX)
        command[count++] = *words++;
    /* Some of its answers are read, so they must not be translated. */
    setenv("LANGUAGE", "C", 1);
    return tool_run("libvirt-clients", command, input, error);
}

int virsh_result(char *output)
{
    int result = output ? 0 : -EIO;
    free(output);
    return result;
}
