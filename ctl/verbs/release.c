/* `release` has the daemon drain a client's disk and let go of it for other tools. */
#include "verbs/verbs.h"

#include "access/order.h"
#include "cli/output.h"

int run_release(const struct arguments *arguments)
{
    if (!first_word(arguments)[0])
        return report_misuse(arguments, "the client's name is empty");
    return order_daemon(arguments, CONTROL_RELEASE, "released");
}
