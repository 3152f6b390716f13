/* `drain` has the daemon write dirty data back to the disks while it goes on serving. */
#include "verbs/verbs.h"

#include "access/order.h"

int run_drain(const struct arguments *arguments)
{
    return order_daemon(arguments, CONTROL_DRAIN, "drained");
}
