#include "common/progress.h"

#include <stdio.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/log.h"
#include "common/units.h"

#define TERMINAL_INTERVAL_NS (250 * NS_PER_MS)
#define LOG_INTERVAL_NS (2 * NS_PER_S)

struct progress progress_begin(const char *what)
{
    uint64_t now_ns = monotonic_ns();
    return (struct progress){what, now_ns, now_ns, isatty(STDERR_FILENO), false};
}

struct progress progress_begin_logged(const char *what)
{
    struct progress progress = progress_begin(what);
    progress.on_terminal = false;
    return progress;
}

void progress_show(struct progress *progress, uint64_t done_bytes, uint64_t total_bytes)
{
    uint64_t now_ns = monotonic_ns();
    if (now_ns - progress->shown_ns <
        (progress->on_terminal ? TERMINAL_INTERVAL_NS : LOG_INTERVAL_NS))
        return;
    double per_ns = (double)done_bytes / (double)(now_ns - progress->started_ns);
    progress->shown_ns = now_ns;
    progress->was_shown = true;
    char total[40] = "", left[40] = "", line[200];
    if (total_bytes)
        snprintf(total, sizeof(total), " of %s", size_text(total_bytes).text);
    if (done_bytes && total_bytes > done_bytes)
        snprintf(left, sizeof(left), ", %s left",
                 duration_text((uint64_t)((double)(total_bytes - done_bytes) / per_ns)).text);
    snprintf(line, sizeof(line), "%s: %s%s, %s/s%s", progress->what, size_text(done_bytes).text,
             total, size_text((uint64_t)(per_ns * NS_PER_S)).text, left);
    if (progress->on_terminal)
        fprintf(stderr, "\r\033[K%s", line);
    else
        log_info("%s", line);
}

void progress_end(struct progress *progress)
{
    if (progress->was_shown && progress->on_terminal)
        fputs("\r\033[K", stderr);
}
