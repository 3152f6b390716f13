#include "common/plan/disk_speed.h"

#include <math.h>

/* A hard disk (Tai's table 11), until this one has been measured. */
#define ASSUMED_SEEK_NS 7640e3
#define ASSUMED_KIB_PER_SEEK 955.0
#define KIB_PER_SEEK_MIN 8.0
#define KIB_PER_SEEK_MAX 4096.0
/* The assumed ratio counts as much as one request of this length, in KiB. */
#define PRIOR_KIB 64.0

/*
 * Least squares. Requests of one length cannot tell a seek from a transfer, so a made-up
 * observation ties the two together until there are better ones.
 */
struct disk_speed disk_speed_of(const struct disk_fit *fit)
{
    if (fit->kib_ns <= 0)
        return (struct disk_speed){ASSUMED_SEEK_NS, ASSUMED_SEEK_NS / ASSUMED_KIB_PER_SEEK};
    double prior_seeks = -PRIOR_KIB / ASSUMED_KIB_PER_SEEK;
    double ss = fit->seek_seek + prior_seeks * prior_seeks;
    double sk = fit->seek_kib + prior_seeks * PRIOR_KIB, kk = fit->kib_kib + PRIOR_KIB * PRIOR_KIB;
    double seek = fit->seek_ns * kk - fit->kib_ns * sk, kib = fit->kib_ns * ss - fit->seek_ns * sk;
    double ratio = kib > 0 ? seek / kib : KIB_PER_SEEK_MAX;
    ratio = fmin(fmax(ratio, KIB_PER_SEEK_MIN), KIB_PER_SEEK_MAX);
    double kib_ns = (ratio * fit->seek_ns + fit->kib_ns) /
                    (ratio * ratio * fit->seek_seek + 2 * ratio * fit->seek_kib + fit->kib_kib);
    return (struct disk_speed){ratio * kib_ns, kib_ns};
}
