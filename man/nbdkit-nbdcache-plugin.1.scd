nbdkit-nbdcache-plugin(1)

# NAME

nbdkit-nbdcache-plugin - serve the disks of nbdcached from nbdkit

# SYNOPSIS

*nbdkit* [_OPTION_...] *nbdcache* [[client=]_NAME_] [run_dir=_DIR_] [timeout=_SECONDS_]

# DESCRIPTION

*nbdcached*(8) starts an nbdkit with this plugin for each client, which is its word
for a disk behind the cache. Start one
yourself, as the daemon's user, to add filters or another transport. Unless it
is installed in nbdkit's own directory of plugins, give the path of
nbdkit-nbdcache-plugin.so in place of *nbdcache*.

A new connection waits while the daemon opens the disk. If the daemon refuses
the disk, the connection fails, and nbdkit logs the reason.

When the daemon comes back after a restart, each connection attaches again by
itself, and sends the requests that were not answered.

The plugin tells the daemon which process or host is behind each connection, for
*single_writer*. Run nbdkit in the guests' pid namespace, or in one above it;
otherwise all guests of one user count as one process.

# PARAMETERS

*client*
	The disk to serve. Without it, every disk is an export under its name.

*run_dir*
	The directory of the daemon's sockets. The default is /run/nbdcache.

*timeout*
	How many seconds requests wait for a daemon that restarts. The default is 60. Then
	they fail. So do all requests on a connection whose disk was changed, replaced,
	shrunk or made read-only meanwhile. The daemon's own nbdkits hang up instead,
	and follow *restart_timeout* in *nbdcache.conf*(5).

*lifeline*, *door*, *hatch*, *may_read*
	Only the daemon gives these, to the nbdkits that it starts. *lifeline* is a
	descriptor whose closing makes nbdkit exit. *door* is one that also leads to the
	daemon, so that nbdkit can be confined. *hatch* is a socket to which the next
	daemon connects. *may_read* names the one file that a confined nbdkit may read.

# FILES

_RUN_DIR/rings/_
	The sockets through which the plugin reaches the daemon.

# EXAMPLES

Serve every disk as an export of one socket, with a limit on the rate:

```
nbdkit --foreground --unix all.sock --filter=rate nbdcache rate=800M
```

# SEE ALSO

*nbdcached*(8), *nbdkit*(1)
