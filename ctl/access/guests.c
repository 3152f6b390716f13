#include "access/guests.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>

#include "access/daemon_call.h"
#include "common/log.h"

static json_t *guests_in_status(const struct arguments *arguments)
{
    struct daemon_call call = {.request.verb = CONTROL_STATUS};
    struct error error;
    json_t *guests = call_daemon(arguments, &call, &error) == 0 ? json_array() : NULL, *client;
    size_t index;
    json_array_foreach (json_object_get(call.result, "clients"), index, client)
        if (guests && json_count_at(client, "connections"))
            json_array_append_new(guests,
                                  json_pack("{s:s}", "client", json_text_at(client, "name")));
    json_decref(call.result);
    return guests;
}

json_t *guests_fetch(const struct arguments *arguments)
{
    struct daemon_call call = {.request.verb = CONTROL_GUESTS};
    struct error error;
    call_daemon(arguments, &call, &error);
    json_t *guests = json_incref(json_object_get(call.result, "guests"));
    json_decref(call.result);
    return call.is_unknown_verb ? guests_in_status(arguments) : guests;
}

/* qemu's is given as "-name web" or "-name guest=web,debug-threads=on". */
static char *name_in_command(FILE *command)
{
    char *word = NULL, *name = NULL;
    size_t room = 0;
    bool is_qemu = false, is_name = false;
    while (getdelim(&word, &room, '\0', command) > 0) {
        if (!name) {
            name = must_strdup(basename(word));
            is_qemu = strstr(name, "qemu") || strstr(name, "kvm");
        } else if (is_name) {
            const char *value = strncmp(word, "guest=", 6) == 0 ? word + 6 : word;
            free(name);
            name = must_format("VM %.*s", (int)strcspn(value, ","), value);
        }
        is_name = is_qemu && strcmp(word, "-name") == 0;
    }
    free(word);
    return name;
}

/* NULL if it is not known. A process number means nothing in another pid namespace. */
static char *name_of(const json_t *guest)
{
    struct stat own;
    if (stat("/proc/self/ns/pid", &own) < 0 || own.st_ino != json_count_at(guest, "pid_namespace"))
        return NULL;
    char *path = must_format("/proc/%" PRIu64 "/cmdline", json_count_at(guest, "pid"));
    FILE *command = fopen(path, "re");
    char *name = command ? name_in_command(command) : NULL;
    if (command)
        fclose(command);
    free(path);
    return name;
}

void guests_warn(const json_t *guests, const char *fate)
{
    for (size_t i = 0; i < json_array_size(guests); i++) {
        const json_t *guest = json_array_get(guests, i);
        const char *client = json_text_at(guest, "client"), *origin = json_text_at(guest, "origin");
        char *name = name_of(guest);
        if (origin[0])
            log_warning("The guest of client %s (%s%s%s) %s.", client, name ?: "", name ? ", " : "",
                        origin, fate);
        else
            log_warning("The guest of client %s %s.", client, fate);
        free(name);
    }
}
