/* `resize` has the daemon grow a client's disk, and says how a running guest learns the size. */
#include "verbs/verbs.h"

#include <ctype.h>
#include <stdio.h>

#include "access/daemon_call.h"
#include "cli/output.h"
#include "common/units.h"
#include "config/config.h"
#include "libvirt/guest_size.h"

static bool parse_new_size(const char *text, struct control_request *request)
{
    request->is_relative = text[0] == '+';
    text += request->is_relative;
    return (isdigit((unsigned char)text[0]) || text[0] == '.') &&
           parse_size(text, &request->size_bytes);
}

static void print_sizes(const json_t *outcome)
{
    const char *name = json_text_at(outcome, "name");
    uint64_t old_bytes = json_count_at(outcome, "old_size_bytes");
    uint64_t bytes = json_count_at(outcome, "size_bytes");
    if (bytes == old_bytes)
        printf("%s has %s already", name, size_text(bytes).text);
    else
        printf("%s went from %s to %s", name, size_text(old_bytes).text, size_text(bytes).text);
    printf(" (%llu bytes)\n", (unsigned long long)bytes);
}

static void print_advice(const json_t *outcome)
{
    unsigned long long bytes = json_count_at(outcome, "size_bytes");
    if (json_is_true(json_object_get(outcome, "guest_told")))
        printf("The domain %s sees that size on %s. Now grow what is on the disk, in the guest.\n",
               json_text_at(outcome, "domain"), json_text_at(outcome, "target"));
    else if (json_is_true(json_object_get(outcome, "reconnected")))
        printf("Its connections were ended. qemu connects again at the guest's next request; then "
               "tell the guest with 'block_resize DRIVE %lluB' in qemu's monitor, or with 'virsh "
               "blockresize DOMAIN TARGET %lluB'.\n",
               bytes, bytes);
    else if (json_count_at(outcome, "connections"))
        printf("A guest that is connected keeps the size that it was told until it connects again. "
               "Stop and start it; or, if it reconnects by itself (qemu's reconnect-delay), run "
               "'nbdcachectl resize --reconnect %s %llu' and then qemu's block_resize.\n",
               json_text_at(outcome, "name"), bytes);
}

int run_resize(const struct arguments *arguments)
{
    struct daemon_call call = {
        .request = {.verb = CONTROL_RESIZE, .reconnect = arguments->options[OPTION_RECONNECT]},
        .client = arguments->words[0]};
    struct error error;
    if (!call.client[0])
        return report_misuse(arguments, "the client's name is empty");
    if (!parse_new_size(arguments->words[1], &call.request))
        return report_misuse(arguments, "\"%.40s\" is not a size; give one such as 20G, or +5G",
                             arguments->words[1]);
    if (call.request.size_bytes > DISK_BYTES_MAX)
        return report_misuse(arguments, "%.40s is larger than 1 PiB, the most for a disk",
                             arguments->words[1]);
    /* A domain's connection is ended later, while its guest is paused. */
    bool has_domain = client_has_domain(arguments, call.client);
    call.request.reconnect &= !has_domain;
    int result = call_daemon(arguments, &call, &error);
    json_t *outcome = call.result ?: json_object();
    if (result == 0 && has_domain && json_count_at(outcome, "connections"))
        result = tell_guest_size(arguments, outcome, &error);
    json_put_bool(outcome, "ok", result == 0);
    if (result < 0)
        json_put_text(outcome, "error", error.text);
    if (arguments->options[OPTION_JSON]) {
        print_json(outcome);
    } else if (result == 0) {
        print_sizes(outcome);
        print_advice(outcome);
    }
    json_decref(outcome);
    return result < 0 ? report_failure(arguments, error.text) : EXIT_SUCCESS;
}
