nbdcachectl(1)

# NAME

nbdcachectl - control, watch and repair an nbdcache

# SYNOPSIS

*nbdcachectl* [-c _FILE_] _VERB_ [_OPTION_...]

# DESCRIPTION

*nbdcachectl* talks to a running *nbdcached*(8), works on a stopped cache, or
examines traces of disk requests. The sections below list the verbs for each.

A _client_ is one disk behind the cache, and its _guest_ is whatever connects to
it. Data that is in the cache but not yet on the client's disk is _dirty_, and to
_drain_ is to write all of it back. The daemon makes a new plan in each _epoch_,
which gives each client a _quota_: the space that no other client can take.

# OPTIONS

*-c*, *--config* _FILE_
	Use the daemon that has this config. The default is /etc/nbdcache.conf, if that
	exists. A mistake in a key that only serving needs, such as a missing TLS key,
	stops no verb but *reload* and *restart*.

*--cache* _FILE_, *--run-dir* _DIR_
	Use a daemon that has no config, and was started with these options. They are
	not needed if there is no /etc/nbdcache.conf and only one such daemon runs.

*--json*
	Print the result as JSON. Every verb takes this.

*-o*, *--output* _FILE_
	Where a verb writes a file, write it here. "-" is standard output. This option
	and *--report* refuse to replace a disk, a cache, a config, a key, or any other
	file that is locked or is not text.

*--yes*
	Do not ask before guests lose their disks. Only a person who has typed the
	command at a terminal is ever asked. A script gets a warning instead.

*--help*, *--version*
	Print the help, of a verb if one is given, or the release.

# WITH A RUNNING DAEMON

*status* [_CLIENT_]
	Shows any problems, what the cache has gained, each SSD, and each client with
	its disk, URI and connections. The figures count from the daemon's start, apart
	from the total that was written to each SSD. docs/monitoring.md explains the
	columns. There is colour on a terminal, unless NO_COLOR is set.

	A client's state is online, starting, failed, removing or stopping. It is waiting
	if it has *open_on_demand* and no guest has connected yet, and orphaned if it has
	dirty data but is not in the config. In place of online, the table says released
	while the daemon has let go of the disk, and frozen during a freeze. In JSON that
	is the field "disk", which is otherwise "held".

*health*
	Prints one line that begins with OK or PROBLEM. The exit status is 0 if all is
	well. It is 1 if *status* would show a problem, or if the daemon does not answer
	within ten seconds.

*top* [_CLIENT_] [*--interval* _TIME_] [*--count* _N_]
	Shows the status again after each interval, with the hits and the latency of that
	interval and a short history. The key q quits. If the output is not a terminal,
	it prints plain text or a line of JSON, and only once unless an option says
	otherwise.

*explain* [_CLIENT_]
	Says whether a larger cache would help, and what the last plan chose for each
	client and why. It also estimates the work of each disk with half and with twice
	its space.

*metrics*
	Prints the status as text for Prometheus.

*report* [_FILE_] [*--output* _FILE_]
	Writes one HTML page with the health, the gain, advice on size, and charts of hits
	against space and of quotas over time. The page is about the running daemon, or
	about a _FILE_ of up to 256 MiB from *simulate --json*. "-" is standard input.

*reload* [*--dry-run*] [*--yes*]
	Applies the config, and says what has changed. It waits for new clients, for the
	drain of removed clients and devices, and for devices to take a new size. It fails
	if any part was not applied. A disk that has grown is served with its new size.

	A guest loses its disk if its client is removed, or if it is connected over TCP
	and the client's address or keys change. *reload* names such guests, and on a
	terminal it asks first. *--dry-run* says the same and changes nothing. It does not
	open new disks; *nbdcached --check* looks at those.

*restart*
	Starts nbdcached anew from the path by which it was started, with the same
	process id and arguments, and reads the config again. Guests stay connected,
	new connections wait, and the cache keeps its clean and its dirty data. Files
	and block devices stay locked throughout. The counters start from zero, the
	RAM level starts empty, and other commands that are at work, such as a
	*drain*, fail and must be run again.

	The new program first checks the config while guests go on. It refuses a change
	of *run_dir*, *state_dir*, *cache.direct* or the list of cache devices, and
	one that removes a client with a guest or changes its *backing*, *read_only* or
	*frontend*. If it then fails, crashes or hangs while it starts, the old program
	comes back with the config that was in force. A new program that is killed, or that passes the
	check and then dies before its own code runs, counts as a crash of the daemon.

	The restart is given up if a disk does not answer for ten seconds, and refused
	during a freeze, a recovery, a reload, a stop or another restart. The daemon
	connects anew to each backing server, so the server must outlive its last
	connection: give qemu-nbd *--persistent*. If a server goes away just then and
	stays away for its *timeout*, its guests are disconnected.

	It waits for the outcome, for two minutes at most. With *--json*, *restarted*
	says whether the new program runs, *version* is the release that answered, and
	*pause_seconds* is how long the daemon held requests back.

*drain* [_CLIENT_]
	Writes dirty data back, and goes on serving. New writes go straight to the disk
	meanwhile, so the drain comes to an end. For a
	client whose write policy is off, it also waits until no block is cached.

*release* [*--force*] _CLIENT_
	Writes dirty data back and lets go of the disk at once, whatever its
	*release_after* is, so that other tools may use it. The next connection opens
	it again. It fails if a guest is connected, unless *--force* ends those
	connections. A guest that reconnects by itself takes the disk again. It also
	fails while an attached domain is running on the image directly.

	If the disk has lost writes that cannot be sent again, flushes and drains fail.
	*--force* accepts that loss; check the guest's file system afterwards.

*resize* [*--reconnect*] _CLIENT_ [+]_SIZE_
	Grows a raw file or a qcow2 image to _SIZE_, or with + by _SIZE_. The new part
	reads as zeroes. Guests stay connected and their requests wait meanwhile, and
	the cache keeps its clean and its dirty data. A released disk stays released.
	If the daemon dies meanwhile, the disk has the old size or the new one.

	A block device or the export of a server must first be grown with its own
	tool, and so must the disk of a read-only client. *resize* or *reload* then
	serves the size that it has.

	NBD tells the size only to a new connection. *--reconnect* ends the client's
	connections after the growth, or at once if the disk has that size already.
	Use it only if every guest connects again by itself, as qemu does with
	*reconnect-delay*; any other guest loses its disk. Once qemu has connected
	again, its *block_resize* tells the guest.

	It never shrinks a disk, and it refuses a frozen one. With *--json*, the fields
	are *old_size_bytes*, *size_bytes*, *connections* and *reconnected*.

	If the client was made by *attach* and its domain is running, *resize* tells the
	guest by itself: it pauses the domain, has qemu connect again, runs *virsh
	blockresize* and resumes it. One step uses qemu's monitor, so libvirt calls the
	domain tainted until its next start. The JSON then also has *domain*, *target*
	and *guest_told*. If the disk grew but the guest could not be told, the exit
	status is 1, and a size of +0 tries again.

*attach* [*--connect* _URI_] [*--dry-run*] [_SETTING_...] _DOMAIN_ [_TARGET_]
	Adds each disk of a libvirt domain as a client, or only the disk _TARGET_, such
	as vdb, and points the domain at the clients' sockets. No data is copied, and
	CD-ROM and floppy drives are left alone. It needs *virsh*(1). The _URI_ must be
	of this host; without it, virsh chooses, as by LIBVIRT_DEFAULT_URI.

	A client is named after the domain and the target, as in web-vda, with a number
	if that is taken. It has the disk's format, is read-only if the disk is, and has
	*single_writer* and qemu's user as its *socket_owner*. The other settings of
	*add* may be given. The disk gets error_policy="stop" unless it has a policy,
	and from libvirt 9.2 on it waits ten minutes for a daemon that is away. A
	running domain changes over at its next start.

	Nothing is changed, and every reason is listed, if the domain is transient or
	has a managed save, snapshots or checkpoints, or if a disk is shareable,
	transient, encrypted, not local, neither raw nor qcow2, in a block job, or used
	by another domain of that libvirt. A disk that is attached already is left as it
	is. *--dry-run* shows each disk's definition before and after. With *--json*,
	the fields are *domain*, *running*, *dry_run*, *disks*, *obstacles* and *notes*.

*detach* [*--connect* _URI_] [*--dry-run*] _DOMAIN_ [_TARGET_]
	Writes dirty data back, gives each disk the driver and the source that *attach*
	kept in the domain's metadata, and removes its client. A managed save,
	snapshots, checkpoints, a block job or an overlay on the disk must go first.

	A running domain uses its clients until it is shut down. They are switched to
	write-through and drained first, with a reload of the config, so the images are
	complete whenever the domain starts next. Run *detach* again after the shutdown
	to remove them, or *attach* to keep them with their former settings.

*freeze* _CLIENT_... -- _COMMAND_...
	Runs the command while the disks of up to 64 clients hold still, complete as
	of one instant. A copy or snapshot that it makes is like the disk after a
	power cut at that instant. Guests go on writing, to the cache. If the cache
	has no room, or a client's write policy allows no dirty data, their writes wait
	for a few seconds; then they go ahead, and the freeze fails.

	When the freeze fails, the command is stopped, and what it copied must not be
	used. The exit status is 0 only if the disks held still to the end and the
	command gave 0. If nbdcachectl dies, the freeze ends and the command gets
	SIGTERM. With *--json*, the command's output goes to standard error, and the
	fields "held_still" and "command_status" tell the two failures apart.

*stop* [*--keep-dirty*] [*--yes*]
	Drains the cache and stops the daemon. With *--keep-dirty* it stops at once, and
	the disks stay incomplete until the next start. It names the guests that are
	connected, and on a terminal it asks first. With *--cache*, it refuses to stop a
	daemon that does not use that cache.

*trace* [_CLIENT_] [*--output* _FILE_] [*--duration* _TIME_] [*--count* _N_] [*--flushes*]
	Records reads and writes in the msr format, until Ctrl-C or for _N_ rows.
	*--flushes* adds a row of type Flush for each flush, and gives a write with
	FUA the type WriteFUA; other programs may not know these types. Trims and
	writes of zeroes are not recorded, but one with FUA counts as a flush. At the
	end it says how long the guests waited for reads, writes and flushes, unless
	the daemon has stopped; with --json, that is "wait_seconds".

*hotset* _CLIENT_ [*--output* _FILE_]
	Lists the cached ranges as JSON, the hottest first, up to 1,048,576.

*hotset* _CLIENT_ *--warm* _FILE_ [*--wait*]
	Has the daemon load those ranges from the client's disk, in the background,
	in place of any earlier list. _FILE_ may be "-", and may have 64 MiB.

*mount* [*--mkfs*] _CLIENT_ _DIR_
	Mounts the disk's file system through *nbdfuse*(1) and a loop device, as root.
	With --mkfs it makes ext4, if the disk is blank: its first and last 8 MiB read as zeroes.

*unmount* _DIR_
	Unmounts a file system that *mount* has mounted.

# ADDING AND REMOVING CLIENTS

These verbs change the running daemon at once, and the change lasts. Each added
client has a file in a folder beside the config, as *nbdcache.conf*(5) describes,
so the user must be allowed to write there. The config itself is never changed,
and edits of it that wait for a *reload* go on waiting. If no daemon runs, the
change takes effect at the next start. A daemon that was started without a config
file refuses both verbs.

*add* _NAME_ _DISK_ [*--size* _SIZE_] [_SETTING_...]
	Puts an image, a block device or an NBD URI behind the cache, waits until it
	is served, and prints the URI for its guest. Relative paths start at the
	working directory. If the client is refused or the command is interrupted, no
	client, file or new image is left. If no daemon runs, it checks only the
	settings, and that a local disk exists and has the right format.

	*--size* first creates _DISK_ as a sparse image that only the daemon's user can
	read. It is raw, unless *--format* is qcow2, which needs *qemu-img*(1). A file
	that exists is never overwritten. The packaged service cannot use disks in
	/usr, /boot, /etc, /tmp or /var/tmp.

	Every other key of a client in *nbdcache.conf*(5) is an option, with hyphens
	for underscores. These take a value: *--format*, *--write-policy*,
	*--eviction*, *--min*, *--max*, *--weight*, *--latency-target*, *--timeout*,
	*--release-after*, *--restart-timeout*, *--frontend*, *--socket-owner*,
	*--socket-group*, *--socket-mode*, *--listen*, *--tls-certificates* and
	*--tls-psk*. These are switches: *--read-only*, *--exclusive*,
	*--single-writer*, *--open-on-demand* and *--tls*, with the opposites
	*--no-read-only*, *--no-exclusive*, *--no-single-writer*, *--no-open-on-demand*
	and *--no-tls*.

	With *--json*, the fields are "ok", "name", "uri", "socket", "backing", "file",
	which is the client's file, and "running", which is false if no daemon runs.
	After a failure they are "ok" and "error".

*remove* [*--force*] _CLIENT_
	Writes an added client's dirty data back, lets go of its disk, and deletes its
	file in that folder. It never deletes the disk. It fails if a guest is
	connected, unless *--force* ends those connections. If dirty data cannot be
	written back, the client stays as it is, even with *--force*. If no daemon
	runs, it writes the data back from the stopped cache. Without *--force*, it also
	refuses a client that is mounted, or that an attached domain needs.

	To remove a client that is written in the config itself, delete it there and
	run *reload*.

# CONTAINER VOLUMES

*volumes* _DIRECTORY_ [*--socket* _PATH_]
	Runs the volume plugin for Docker and Podman, as root, until SIGTERM or SIGINT.
	Each volume is a client of the same name, with a sparse ext4 image in
	_DIRECTORY_, which must exist. The daemon needs a config file. The socket is
	/run/docker/plugins/nbdcache.sock by default, and only root can use it.

	A volume takes the options *size* (default 10G), *weight*, *min*, *max*,
	*write_policy*, *eviction*, *latency_target* and *release_after*; see
	*nbdcache.conf*(5). Volumes stay mounted when the plugin stops. Under systemd,
	use nbdcache-volumes@.service, whose instance is the escaped _DIRECTORY_.

# WITH A STOPPED CACHE

Both verbs take *--salvage*, with which they use what is left of a damaged
journal. That may bring back old data.

*check*
	Reads every block against its checksum, and lists dirty data by client. It
	changes nothing, and fails if a block is bad.

*recover* [_CLIENT_]
	Writes dirty data back to the disk that it belongs to.

*recover* *--force* _CLIENT_
	Writes it back although the disk was replaced, shrunk or changed.

*recover* *--discard* _CLIENT_
	Drops the client's dirty data for good, or accepts that it went with a lost
	cache. A disk that is no client's, such as a copy that *add* has refused, is
	named by its path, with a slash in it.

*recover* *--moved* _CLIENT_
	Accepts a disk that moved to another host or file system together with its
	cache. It first compares the disk's contents with what the cache knows of them,
	and refuses if they differ.

*recover* also works while a daemon runs, on a client that is orphaned or whose
disk is refused, and the other clients are served meanwhile. For a client that
the config lists, it writes only to the path that the config gives.

# WITH TRACES

*analyze* _TRACE_ [*--sampled*]
	Shows how much data a trace uses, how soon it uses that again, and how many reads
	would miss in caches of various sizes. It counts blocks of 4 KiB, for the whole
	trace and for each volume in it. Flushes are counted apart from the requests.
	*--sampled* estimates all this in bounded memory.

*simulate* *--cache-size* _SIZE_,... [*--partitioner* _NAME_,...|all] _TRACE_...
	Runs the engine on model disks, with a client for each volume, and gives
	read hits, disk time and SSD writes; with --json, also the plan by epoch.
	Several sizes or partitioners give a comparison, in JSON under "runs".
	*--ram*, *--write-policy*, *--eviction*, *--plain*, *--write-budget* and
	*--epoch* override the config, whose clients are matched by the name of a
	trace's file or volume. *--report* _FILE_ also writes the page of *report*.
	The cache is split like the config's devices, and *--ssd-speeds* gives a
	factor of speed for each. *--disk* _ssd_ gives the backing disks the times of
	the model SSD; their time is still called "hdd_busy_seconds".

	With *--timed* the disks take their time, so that requests overlap and queue.
	It then also gives latencies, target misses and the waiting ("wait_seconds"),
	which is the sum of the latencies of reads, writes and flushes. A flush is
	sent once its client's earlier writes are answered, and is timed from then.
	A flush after a write takes a hard disk 8 ms and an SSD 0.2 ms, also if it is
	the cache's own. That is no part of the disk time; the JSON has the backing
	disks' share as "hdd_flush_seconds".

	A trace from a fast disk can overrun the model disks. *--spacing* _TIME_, such
	as 15ms, first puts each client's requests off until they are at least that
	far apart. The requests that are behind their time are kept in memory.

*replay* *--overwrite* _TRACE_ _URI_
	Plays a trace against any NBD server, DESTROYING ITS DATA, and gives latency
	percentiles. *--force* means the same as --overwrite. *--timed* keeps the
	trace's times, *--depth* sets the requests in flight, *--wrap* folds offsets
	into a small disk, and *--volume* picks one volume. *--verify* checks each
	sector against what was last written there or first read. A flush is sent
	once the earlier writes are answered. If the server lacks FUA, a flush follows
	such a write.

# TRACE FORMATS

A trace may be "-" for standard input. It may be packed with gzip or zstd, be in
UTF-8 or UTF-16, and have a title and a header. Its cells may be split by commas,
semicolons, tabs or spaces, and a line may have 4096 bytes. A bad row is an error,
unless *--skip-bad-rows* is given, which only counts it.

The first 200 lines usually show whether offsets and sizes are in bytes or in
sectors of 512 bytes. If they clearly differ from the format's own units, a note
says how they are read. If there is doubt, a warning says so, and the format's units
stay. *--units* _bytes_ or _sectors_ sets both, and _sectors,bytes_ sets first the
offset's unit and then the size's. *--time-unit* sets that of the times: s, ms, us,
ns or 100ns. A step of more than 40 days between two rows is taken for a clock that
has wrapped, and adds no time.

The format is recognised by its content, or you can name it with *--format*. The
list gives each format's columns in order. Further columns are ignored.

*columns*
	A header names the columns, in any order. There must be a type (called type, op,
	operation, request or rw), an offset (offset, lba or sector) and a size (size,
	length, bytes or sectors). A time (time or timestamp) and a volume (volume, disk,
	device or host) are optional. A name may carry its unit, as offset_bytes does.
	The types are R, W, Read, Write, WriteFUA, Flush and SCSI codes. For 0 and 1, call the
	column is_write or is_read.

*diskmon*
	A log of Windows DiskMon: sequence, seconds, duration, disk, Read or Write, sector,
	sectors.

*msr*
	time (100 ns), host, disk, Read or Write, byte offset, bytes, latency.
	Host and disk, and the latency, may be absent. The type may also be WriteFUA,
	or Flush with an offset and a size of 0.

*spc*
	volume, sector, bytes, r or w, seconds.

*fiu*
	time (ns), pid, process, sector, sectors, R or W, major, minor, hash.

*alibaba*
	volume, R or W, byte offset, bytes, time (us).

*tencent*
	seconds, sector, sectors, 1 for a write, volume.

*cloudphysics*
	version, time (us), SCSI operation, bytes, sector. SYNCHRONIZE CACHE is a
	flush.

*disksim*
	time (ms with a fraction, or whole ns), device, sector, sectors, 1 for a read.

*blkparse*
	Its default output. Q events count, or D or C where there are none. An F
	before the operation's letter is a flush, and one after a W is FUA.

*fio*
	An iolog of version 2 or 3. Requests with no time are 1 ms apart. The actions
	sync and datasync are flushes.

# EXIT STATUS

The status is 0 if the verb has done its work, 1 if it has failed, and 2 if it was
used wrongly.

# FILES

_/etc/nbdcache.conf_, _/etc/nbdcache.conf.d/_
	The service's config, and the clients that *add* and *attach* have added.

_RUN_DIR/control.sock_
	The socket on which the daemon takes commands. Only its user and root may use it.

_/usr/share/doc/nbdcache/_
	The manual, which holds the pages that are named here.

# EXAMPLES

Put the disks of the libvirt domain web behind the cache, and watch them:

```
nbdcachectl attach web
nbdcachectl top
```

Create a disk of 20 GiB, and later grow it while its guest runs:

```
nbdcachectl add db /hdd/db.raw --size 20G
nbdcachectl resize db +10G
```

Back it up while its guest runs:

```
nbdcachectl freeze db -- cp --sparse=always /hdd/db.raw /backup/db.raw
```

# SEE ALSO

*nbdcached*(8), *nbdcache.conf*(5)

docs/backup.md shows how to back up, restore, clone and move disks.
