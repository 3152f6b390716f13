nbdcached(8)

# NAME

nbdcached - serve disks over NBD through an SSD cache

# SYNOPSIS

*nbdcached* -c _FILE_ [--check] [--wait _TIME_]

*nbdcached* --cache _FILE_ [--size _SIZE_] [--run-dir _DIR_] _DISK_...

# DESCRIPTION

The daemon caches slow disks on an SSD, and serves each with the NBD protocol. Each
such disk is a _client_, and whatever connects to it is its _guest_. Data that is in
the cache but not yet on the client's disk is _dirty_, and to _drain_ is to write all
of it back.

It runs in the foreground, logs to standard error, and prints the URI of each disk:

	nbd+unix:///NAME?socket=RUN_DIR/clients/NAME.sock

A _DISK_ is an image, a block device or an NBD URI. With no config, each client is
named after its file, and the daemon also prints the command that stops it. A disk that cannot be opened is tried again while the
others are served; if none can be served at the start, and none is a server
that may yet come up, the daemon exits.

The daemon holds an image only while it is in use. Soon after the last
connection ends, the image is complete and unlocked; see *release_after* in
*nbdcache.conf*(5).

With the default frontend, guests stay connected through a crash of the daemon; see
*restart_timeout* in *nbdcache.conf*(5). A stop ends their connections, so give
qemu *reconnect-delay* to ride that out too.

Under systemd, use nbdcache.service. The daemon reports that it is ready once
every client that has not failed has its socket. A disk that is slow to open
delays that by two seconds at most; connections to it wait until it is open. A
stop's timeout is extended only while the drain makes progress.

# OPTIONS

*-c*, *--config* _FILE_
	Read this config; see *nbdcache.conf*(5).

*--check*
	Check the config and exit, without changing anything. It also warns of what a
	start would meet, such as a missing disk or program, other data on a cache device,
	or too little space. Only an invalid config makes it fail. Run it as the daemon's
	user, so that it sees the same permissions. It connects to no NBD server, and is
	safe while the daemon runs.

*--cache* _FILE_, *--size* _SIZE_
	Use this cache instead of a config. A file that is missing is created with this size.

*--format* _NAME_
	The disks that are given with no config are "raw", which is the default, or "qcow2".

*--frontend* _NAME_
	The disks that are given with no config are served by "nbdkit", which is the
	default, or "direct". See *frontend* in *nbdcache.conf*(5).

*--run-dir* _DIR_
	Put the sockets here. By default each cache has a directory of its own within the
	default *run_dir*.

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
	Print the help or the release, and exit.

# SIGNALS

*SIGHUP*
	Reload the config. An invalid file changes nothing.

*SIGTERM*, *SIGINT*
	Write dirty data back and exit. A second signal stops at once and keeps
	dirty data in the cache. So does a drain that makes no progress for twice the
	longest *timeout* of the open disks: a minute by default, and at least ten
	seconds.

# EXIT STATUS

The status is 0 after a complete stop, and 2 if the daemon was used wrongly. It is 1
after a failure, which includes a drain that has left dirty data or was given up.

With *--wait*, a start that no waiting can help exits with 78 instead of 1: the
config is wrong, or the cache is damaged or holds other data. The unit is then
not restarted.

# FILES

_/etc/nbdcache.conf_
	The config that nbdcache.service gives to the daemon.

_/run/nbdcache/clients/NAME.sock_
	The socket of each client, in the default *run_dir*.

_/var/lib/nbdcache/_
	The default *state_dir*. It records which disks have dirty data in which cache, so
	do not delete it or restore it from a backup.

# EXAMPLES

Serve two images through a cache file of 10 GiB, with no config:

```
nbdcached --cache /ssd/cache.img --size 10G /hdd/web.raw /hdd/db.raw
```

Check the service's config before a start:

```
nbdcached -c /etc/nbdcache.conf --check
```

# SEE ALSO

*nbdcachectl*(1), *nbdcache.conf*(5), *nbdkit-nbdcache-plugin*(1)
