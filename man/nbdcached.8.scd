nbdcached(8)

# NAME

nbdcached - serve disks over NBD through an SSD cache

# SYNOPSIS

*nbdcached* -c _FILE_ [--check]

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

Give qemu *reconnect-delay*, and its guests ride out a restart of the daemon.
Under systemd, use nbdcache.service; the daemon reports when it is ready, and
extends a stop's timeout while it drains.

# OPTIONS

*-c*, *--config* _FILE_
	The config; see *nbdcache.conf*(5).

*--check*
	Only check the config.

*--cache* _FILE_, *--size* _SIZE_
	The cache, with no config. A file that is missing is created.

*--run-dir* _DIR_
	Where the sockets go. By default each cache has a directory of its own within
	the default *run_dir*.

*--force-format*
	Format a cache device that holds other data. A sound cache is kept.

*--help*, *--version*

# SIGNALS

*SIGHUP*
	Reload the config. An invalid file changes nothing.

*SIGTERM*, *SIGINT*
	Write dirty data back and exit. A second signal stops at once and keeps
	dirty data in the cache.

# EXIT STATUS

0 when done. 1 on a failure, and when a drain left dirty data. 2 on wrong usage.

# SEE ALSO

*nbdcachectl*(1), *nbdcache.conf*(5), *nbdkit-nbdcache-plugin*(1)
