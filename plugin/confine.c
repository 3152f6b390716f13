#include "confine.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/landlock.h>
#include <sched.h>
#include <seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "common/util.h"

/* What nbdkit, GnuTLS and the C library need to serve sockets. An architecture may lack some. */
static const char *const harmless[] = {"accept",
                                       "accept4",
                                       "brk",
                                       "clock_getres",
                                       "clock_gettime",
                                       "clock_nanosleep",
                                       "close",
                                       "dup3",
                                       "exit",
                                       "exit_group",
                                       "fstat",
                                       "futex",
                                       "getpeername",
                                       "getpid",
                                       "getrandom",
                                       "getrusage",
                                       "getsockname",
                                       "getsockopt",
                                       "gettid",
                                       "gettimeofday",
                                       "lseek",
                                       "madvise",
                                       "mmap",
                                       "mprotect",
                                       "mremap",
                                       "munmap",
                                       "nanosleep",
                                       "newfstatat",
                                       "pipe2",
                                       "poll",
                                       "ppoll",
                                       "read",
                                       "readv",
                                       "recv",
                                       "recvfrom",
                                       "recvmsg",
                                       "restart_syscall",
                                       "rseq",
                                       "rt_sigaction",
                                       "rt_sigprocmask",
                                       "rt_sigreturn",
                                       "sched_getaffinity",
                                       "sched_yield",
                                       "send",
                                       "sendmsg",
                                       "sendto",
                                       "set_robust_list",
                                       "setsockopt",
                                       "shutdown",
                                       "time",
                                       "write",
                                       "writev"};

static int read_only_this(const char *path)
{
    struct landlock_ruleset_attr handled = {.handled_access_fs = LANDLOCK_ACCESS_FS_READ_FILE |
                                                                 LANDLOCK_ACCESS_FS_READ_DIR};
    int rules = (int)syscall(SYS_landlock_create_ruleset, &handled, sizeof(handled), 0);
    if (rules < 0)
        return -errno;
    struct landlock_path_beneath_attr file = {LANDLOCK_ACCESS_FS_READ_FILE,
                                              open(path, O_PATH | O_CLOEXEC)};
    bool is_done =
        syscall(SYS_landlock_add_rule, rules, LANDLOCK_RULE_PATH_BENEATH, &file, 0) == 0 &&
        prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
        syscall(SYS_landlock_restrict_self, rules, 0) == 0;
    int result = is_done ? 0 : -errno;
    if (file.parent_fd >= 0)
        close(file.parent_fd);
    close(rules);
    return result;
}

static int allow_if(scmp_filter_ctx filter, int call, struct scmp_arg_cmp condition)
{
    return seccomp_rule_add_array(filter, SCMP_ACT_ALLOW, call, 1, &condition);
}

static int add_rules(scmp_filter_ctx filter, bool may_open)
{
#ifdef __s390x__
    const unsigned clone_flags = 1;
#else
    const unsigned clone_flags = 0;
#endif
    /* Without this flag, older kernels would turn on a slow defence against speculation. */
    seccomp_attr_set(filter, SCMP_FLTATR_CTL_SSB, 1);
    int result = allow_if(filter, SCMP_SYS(clone),
                          SCMP_CMP(clone_flags, SCMP_CMP_MASKED_EQ, CLONE_THREAD, CLONE_THREAD));
    result = result ?: allow_if(filter, SCMP_SYS(tgkill), SCMP_A0(SCMP_CMP_EQ, getpid(), 0));
    result = result ?: allow_if(filter, SCMP_SYS(fcntl), SCMP_A1(SCMP_CMP_LE, F_SETFL, 0));
    if (result == 0 && may_open)
        result = allow_if(filter, SCMP_SYS(openat),
                          SCMP_A2(SCMP_CMP_MASKED_EQ, O_ACCMODE | O_CREAT | O_TRUNC, O_RDONLY));
    for (size_t i = 0; i < ARRAY_LENGTH(harmless) && result == 0; i++) {
        int call = seccomp_syscall_resolve_name(harmless[i]);
        result = call == __NR_SCMP_ERROR ? 0 : seccomp_rule_add(filter, SCMP_ACT_ALLOW, call, 0);
    }
    return result;
}

int confine(const char *readable)
{
    int files = readable ? read_only_this(readable) : 0;
    /* With this error, libraries fall back from a new call to an old one. */
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ERRNO(ENOSYS));
    if (!filter)
        return -ENOSYS;
    int result = add_rules(filter, readable != NULL) ?: seccomp_load(filter);
    seccomp_release(filter);
    return result ?: files;
}
