nbdcache.conf(5)

# NAME

nbdcache.conf - the config of nbdcached

# EXAMPLE

```
run_dir = "/run/nbdcache";
cache = { devices = ( { path = "/ssd/nbdcache.img"; size = "100G"; } ); };
clients = (
  { name = "web"; backing = "/hdd/web.raw"; },
  { name = "db"; backing = "nbd://store/db"; min = "10G"; weight = 2; }
);
```

# SYNTAX

The syntax is libconfig's. Sizes ("10G", "1.5 TiB"; powers of 1024), times
("500ms", "5m") and shares ("50%") go in quotes. Relative paths start at the
config file, and that of an @include at the file that holds it. An unknown key
is an error. A config may have 4 MiB, 1024 clients and 16 cache devices.

A leading zero does not make a number octal: 010 is ten. Only *socket_mode* is
octal, and it goes in quotes.

A reload applies everything but the keys marked "restart", which it names.
*nbdcachectl restart* applies some of those with the guests connected; the rest
need a stop and a start. See *nbdcachectl*(1).

# ADDED CLIENTS

*nbdcachectl add* keeps each client in a file of its own, in a folder that has the
config's name with ".d" after it. For the client db and the usual config, that is
/etc/nbdcache.conf.d/db.client:

```
name = "db";
backing = "/hdd/db.qcow2";
format = "qcow2";
```

Such a file holds the keys of one client and nothing else, and is named after that
client. Whatever reads the config also reads these files, so copy the folder along
with it. You may edit them and then reload. Files whose names start with a dot or
do not end in ".client" are passed over. The config needs no *clients* of its own.

# TOP LEVEL

*run_dir* (restart)
	For the sockets. The default is /run/nbdcache for root, and otherwise
	$XDG_RUNTIME_DIR/nbdcache or /tmp/nbdcache-UID.

*state_dir* (restart)
	For notes that must outlive the cache device, so keep it on other storage.
	The default is RUN_DIR/state; for a run_dir of /run/NAME it is
	/var/lib/NAME, and under /run/user it is ~/.local/state/NAME.

*cache*, *policy*, *metrics*, *clients*
	Three groups and a list of groups.

# CACHE

*devices*
	A list of groups with a *path* and a *size*, from 4M. The size includes
	about 3% of metadata, and is needed only to create a file. Without it, the
	cache takes the whole device, and grows when that has been enlarged. A reload
	adds devices, and drains and removes them.

	A reload or a start applies a new size in place. A larger device keeps every
	block, and a smaller one loses the coldest. Only a size that is far too small
	for the device's journal needs a format: a reload then drains the device and
	loses its clean blocks, and a start waits for a full drain and empties the
	cache. Lower the size and reload before you make a block device smaller.

	The free space of a block device is trimmed. A file is not, so that it keeps
	its reserved space.

*placement*
	Which device takes new data: "least-loaded" (the default), "ara" or
	"round-robin". docs/tiers.md compares them.

*scheduler*
	"lmst" (the default) queues competing clients by latency target and weight,
	and gives background work the time that they leave. "none" hands every
	request to its disk at once.

*block_size* (restart)
	"4K" (the default) to "64K". A change waits for a start after a full drain.

*dirty_limit*
	The share of a client's space that may be dirty; "60%". Writes slow down
	evenly in the last eighth of it. To spare small writes a long wait, it may
	be exceeded by 256 blocks. Under auto, a client's space is all that it may
	use, but its dirty data stays out of other clients' quotas.

*dirty_age*
	Write-back starts in time to keep dirty data younger than this; "10m".

*mirror*
	With true, dirty blocks and the journal are on two devices before a write is
	answered, so one device may die at any moment; false. Clean blocks are kept
	once. It needs two or more *devices*, which should be on different disks.
	While only one works, the cache writes through. A reload gives a device that
	has failed, or whose file was replaced, a new start as an empty one.

*error_limit*
	Errors after which a cache device takes no new data; 32.

*io* (restart)
	"io_uring" (the default) or "threads".

*direct* (restart)
	false turns O_DIRECT off.

*ram*
	The size of a read cache in memory, above the SSD; "0". With it, a block that
	was read reaches the SSD only after its second use.

*ram_mode*
	"inclusive" (the default) writes a block to the SSD at its second use.
	"exclusive" keeps it in one level at a time, which holds more and wears more.

# POLICY

*partitioner*
	auto (the default), shared, static, hybrid, wss, eci, centaur, vcacheshare,
	cloudcache, fair, slo, two-level, vfrm, g1-vfrm, g2-vfrm, grem, d-grem or
	lmst.
	docs/policies.md describes them.

*epoch*
	How often the cache is planned; "60s".

*write_policy*, *eviction*
	For clients that name none.

*write_budget*
	What the cache may write to its devices in a day: a size ("200G") or drive
	writes ("0.5 DWPD"). The default is no limit. What is not spent is saved, for
	a day at most. The savings last across a restart, but do not grow while the
	daemon is stopped. When they are used up, IO goes around the cache; auto
	spends it where it saves most waiting.

*wear_price*
	auto: how many seeks of a backing disk a MiB to the SSD must save; 6. That
	holds from three drive writes a day on, and wear is free up to one. Raise it
	to spare the SSD. It never makes a guest slower than plain LRU would; only a
	write_budget does, which moves the price as needed.

*plain*
	true asks for the textbook behaviour: no admission filter, bypass or
	read-around. Only auto has all of those; cloudcache has the filter.

*lend*
	false holds each client to its quota even while space is free.

*history*
	The weight of earlier epochs in a hit-ratio curve; 0.5. With 0, the papers'
	schemes see no reuse or overwrite of a block from an earlier epoch.

*min_blocks*
	The least quota under the schemes that measure; 1000.

*write_threshold*
	eci: the share of overwrites from which writes go around; 0.5.

*hybrid_reserved*
	hybrid: the share of the cache that is reserved; 0.5.

*wss_tolerance*
	wss, fair, two-level: how near its best hit ratio a working set ends; 0.01.

*reuse_count*
	cloudcache: a block counts when used more often in an epoch; 1. With 0,
	every block is admitted at once, and otherwise at its second use.

*slo_probability*
	slo, two-level: the share of reads that may miss the latency target; 0.05.

*private_share*, *aging_epochs*
	The private or long-term zone's share (0.5), and the epochs after which
	g2-vfrm halves its counts (8).

*grem_aging*, *grem_alpha*, *grem_beta*, *grem_gamma*, *grem_min_zone*
	What an epoch leaves of a bin's count (0.9); the paper's three constants
	(0.35, 0.6, 1.2); the least share of a zone (0.1).

*lmst_strict_ms*
	lmst: the longest latency target, in milliseconds, that keeps all of a
	client's data on the SSD; 10.

*lmst_hot*, *lmst_cold*, *lmst_alpha*
	lmst: the requests in an epoch above which a bin of 1 MiB is cached (2), and
	below which it is dropped (0.5); the standard deviations that are added to
	their mean (0.3).

# METRICS

*listen*
	Serves Prometheus text at /metrics on "PORT" of 127.0.0.1, or on
	"ADDRESS:PORT". There is no password. It is off by default.

# CLIENTS

*name*
	Up to 64 letters, digits, dots, hyphens and underscores.

*backing* (restart)
	A raw image, a block device or an NBD URI, of up to 1 PiB. To change it
	without a restart, remove the client and add it again.

*write_policy*
	auto (the default); wb, write-back; wt, write-through; ro, where reads are
	cached and writes go around; or off, which empties its cache. With wb, auto
	lets no stream of writes go around.

*eviction*
	auto (the default), lru, fifo, arc, car or s3fifo.

*min*, *max*
	Bounds on its space, as sizes or shares of the cache.

*weight*
	Its claim to space and to a busy disk, against the others'; 1.

*latency_target*
	How long its reads and writes should take at most. While it works, the others
	and all background work are held back as far as that needs, which costs them
	throughput. *nbdcachectl status* counts the misses, and the slo partitioner
	sizes the client by it. Under lmst, a short one keeps its data on the SSD.

*read_only* (restart)
	Guests cannot write. Read-only clients may share a disk.

*exclusive*
	true says that nothing else ever writes this disk. Without it, a block
	device or a remote disk starts cold, as a change to it cannot be seen.

*format* (restart)
	"qcow2" serves a qcow2 image with its backing files and snapshots, and needs
	qemu-img and qemu-nbd. "raw" serves a file although it looks like qcow2 or
	another format. The format is never guessed.

*timeout* (restart)
	How long a request waits for a remote disk; "30s".

*release_after*
	How long the daemon keeps a disk that has no connection; "2s", or "never".
	After that it writes the dirty data back and unlocks the image, so that any
	tool may copy, change or replace it. The next connection opens the path again:
	the cache is still warm if the image is unchanged or has only grown, and cold
	if not. A block device or a remote disk is drained but kept, since a change to
	it cannot be seen; *nbdcachectl release* lets go of it.

*open_on_demand*
	true leaves the disk alone when the daemon starts, unless it has dirty data.
	The client is "waiting" until its first connection opens the disk, so another
	program may use the image until then. *nbdcachectl attach* sets this for a
	domain that is running.

*frontend*
	Who speaks NBD on the client's Unix socket: "nbdkit", the default, or
	"direct", the daemon itself. The direct frontend is faster, but its parser is
	not confined, and a crash of the daemon ends its connections. A *listen* socket
	is always served by nbdkit. If every client is direct and has no *listen*,
	nbdkit need not be installed, though *nbdcachectl mount* needs it. A reload
	changes the frontend only of a client that has no connection, and says so
	otherwise.

*restart_timeout*
	How long nbdkit keeps its guests' connections, and holds their requests, after
	the daemon has crashed; "60s". If no daemon serves the same disk by then, it
	hangs up. With "0s" it hangs up at once. *nbdcachectl restart* is always given
	at least a minute.

*single_writer*
	true refuses writes from a second process, with EPERM, while the process that
	wrote first has a connection open. Anyone may read. The default is false, with
	which *nbdcachectl status* and the log report a second writer. Over TCP, all
	processes at one address count as one.

*socket_owner*, *socket_group*, *socket_mode*
	Who may use the disk. The default is the daemon's user, and "0600".

*listen*
	Also serves the disk on TCP, at a numeric "ADDRESS:PORT" or "[ADDRESS]:PORT".
	It needs one of the next three.

*tls_psk*
	A file of pre-shared keys, as *psktool*(1) writes it.

*tls_certificates*
	A directory with ca-cert.pem, server-cert.pem, server-key.pem and, if wanted,
	ca-crl.pem. Guests need a certificate from that authority. A reload that finds
	other keys ends the client's TCP connections.

*tls*
	false serves TCP in the clear, to anyone who reaches the address.

# SEE ALSO

*nbdcached*(8), *nbdcachectl*(1)
