/* `reload` has the daemon apply its config file, and reports the outcome. */
#include "verbs/verbs.h"

#include "access/order.h"

int run_reload(const struct arguments *arguments)
{
    return order_daemon(arguments, CONTROL_RELOAD, "reloaded");
}
