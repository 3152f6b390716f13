#include "progress.h"

#include <stdio.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/units.h"

#define TERMINAL_INTERVAL_NS (250 * NS_PER_MS)
#define LOG_INTERVAL_NS (2 * NS_PER_S)

struct progress progress_begin(const char *what)
{
    uint64_t now_ns = monotonic_ns();
    return (struct progress){what, now_ns, now_ns, isatty(STDERR_FILENO), false};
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
    fprintf(stderr, "%s%s: %s", progress->on_terminal ? "\r\033[K" : "", progress->what,
            size_text(done_bytes).text);
    if (total_bytes)
        fprintf(stderr, " of %s", size_text(total_bytes).text);
    fprintf(stderr, ", %s/s", size_text((uint64_t)(per_ns * NS_PER_S)).text);
    if (done_bytes && total_bytes > done_bytes)
        fprintf(stderr, ", %s left",
                duration_text((uint64_t)((double)(total_bytes - done_bytes) / per_ns)).text);
    if (!progress->on_terminal)
        fputc('\n', stderr);
}

void progress_end(struct progress *progress)
{
    if (progress->was_shown && progress->on_terminal)
        fputs("\r\033[K", stderr);
}
