/* `metrics` prints the daemon's figures in the text format of Prometheus. */
#include "verbs/verbs.h"

#include "control/metrics.h"
#include "view/fetch.h"

int run_metrics(const struct arguments *arguments)
{
    return show_status(arguments, fetch_status, metrics_write);
}
