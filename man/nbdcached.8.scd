nbdcached(8)

# NAME

nbdcached - serve disks over NBD through an SSD cache

# SYNOPSIS

*nbdcached* -c _FILE_ [--check] [--wait _TIME_]

*nbdcached* --cache _FILE_ [--size _SIZE_] [--run-dir _DIR_] _DISK_...

# DESCRIPTION

The daemon runs in the foreground, logs to standard error, and prints the URI
of each disk that it serves:

	nbd+unix:///NAME?socket=RUN_DIR/clients/NAME.sock

A _DISK_ is a raw image, a block device or an NBD URI. With no config, a disk is
named after its file. A disk that cannot be opened is tried again while the
others are served; if none can be served at the start, and none is a server
that may yet come up, the daemon exits.

The daemon holds an image only while it is in use. Soon after the last
connection ends, the image is complete and unlocked; see *release_after* in
*nbdcache.conf*(5).

Behind nbdkit, guests stay connected through a crash of the daemon; see
*restart_timeout* in *nbdcache.conf*(5). A stop ends their connections, so give
qemu *reconnect-delay* to ride that out too.

Under systemd, use nbdcache.service. The daemon reports that it is ready once
every client that has not failed has its socket. A disk that is slow to open
delays that by two seconds at most; connections to it wait until it is open. A
stop's timeout is extended only while the drain makes progress.

# OPTIONS

*-c*, *--config* _FILE_
	The config; see *nbdcache.conf*(5).

*--check*
	Only check the config.

*--cache* _FILE_, *--size* _SIZE_
	The cache, with no config. A file that is missing is created.

*--format* _NAME_
	"raw" or "qcow2", for disks that are given with no config.

*--frontend* _NAME_
	"nbdkit" or "direct", for disks that are given with no config. See *frontend*
	in *nbdcache.conf*(5).

*--run-dir* _DIR_
	Where the sockets go. By default each cache has a directory of its own within
	the default *run_dir*.

*--force-format*
	Format a cache device that holds other data. A sound cache is kept. This also
	creates a cache file that is missing because its file system is not mounted.

*--wait* _TIME_
	Wait up to this long at the start for what is missing, such as a device that
	udev, iSCSI or a mount has yet to bring. A missing cache device holds up the
	whole start. A missing disk or server holds up only the connections to it.
	The unit gives 30s, and starts the daemon again if it then fails.

*--check-restart*
	The running daemon passes this to the installed one, to ask whether it could
	take over. To upgrade, use *nbdcachectl restart*; see *nbdcachectl*(1).

*--help*, *--version*

# SIGNALS

*SIGHUP*
	Reload the config. An invalid file changes nothing.

*SIGTERM*, *SIGINT*
	Write dirty data back and exit. A second signal stops at once and keeps
	dirty data in the cache. So does a drain that makes no progress for twice the
	longest *timeout* of the open disks: a minute by default, and at least ten
	seconds.

# EXIT STATUS

0 when done. 1 on a failure, and when a drain left dirty data or was given up.
2 on wrong usage.

With *--wait*, a start that no waiting can help exits with 78 instead of 1: the
config is wrong, or the cache is damaged or holds other data. The unit is then
not restarted.

# SEE ALSO

*nbdcachectl*(1), *nbdcache.conf*(5), *nbdkit-nbdcache-plugin*(1)
