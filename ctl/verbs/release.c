/* `release` has the daemon drain a client's disk and let go of it for other tools. */
#include "verbs/verbs.h"

#include "access/order.h"
#include "cli/output.h"
#include "libvirt/usage.h"

int run_release(const struct arguments *arguments)
{
    if (!first_word(arguments)[0])
        return report_misuse(arguments, "the client's name is empty");
    struct error error;
    if (check_domain_keeps_off_image(arguments, first_word(arguments), &error) < 0)
        return order_report(arguments, json_object(), error.text, NULL);
    return order_daemon(arguments, CONTROL_RELEASE, "released");
}
