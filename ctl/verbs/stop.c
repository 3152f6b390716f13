/* `stop` ends the daemon, after a drain unless --keep-dirty is given. */
#include "verbs/verbs.h"

#include "access/order.h"

int run_stop(const struct arguments *arguments)
{
    return order_daemon(arguments, CONTROL_STOP, "stopped");
}
