nbdcache.conf(5)

# NAME

nbdcache.conf - the configuration file of nbdcached

# DESCRIPTION

This file names the cache and the disks behind it. Each such disk is a _client_,
and whatever connects to it is its _guest_. Data that is in the cache but not
yet on the client's own disk is _dirty_, and to _drain_ is to write all of it
back. The daemon plans anew in each _epoch_, which is a minute by default. The
plan gives each client a _quota_: the space that no other client can take.

The syntax is that of libconfig. Sizes such as "10G" or "1.5 TiB", times such as
"500ms" or "5m", and shares such as "50%" go in quotes. Sizes are powers of 1024.
A leading zero does not make a number octal, so 010 is ten. Only *socket_mode* is
octal, and it goes in quotes.

A relative path starts at the config file, and the path of an @include starts at
the file that holds it. An unknown key is an error. A config may have 4 MiB, 1024
clients and 16 cache devices.

*nbdcachectl reload* applies every key but those marked "restart", and names the
ones that it could not apply. *nbdcachectl restart* applies some of those with the
guests connected. The rest need a stop and a start. See *nbdcachectl*(1).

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
	The directory for the sockets. The default is /run/nbdcache for root, and
	otherwise $XDG_RUNTIME_DIR/nbdcache or /tmp/nbdcache-UID.

*state_dir* (restart)
	The directory for notes that must outlive a cache device, so keep it on other
	storage. For a run_dir of /run/NAME the default is /var/lib/NAME, and for one
	under /run/user it is ~/.local/state/NAME. Otherwise it is RUN_DIR/state.

*cache*, *policy*, *metrics*, *clients*
	The first three are groups of keys, and *clients* is a list of groups. The
	sections below describe them.

# CACHE

*devices*
	The list of cache devices. Each is a group with a *path* and a *size* of at
	least 4M, of which about 4% is used for bookkeeping. The size is needed only to
	create a file. Without it, the cache takes the whole device, and grows when that
	has been enlarged. A reload adds new devices, and drains and removes those that
	are no longer listed.

	A reload or a start applies a new size in place. A larger device keeps every
	block, and a smaller one loses those that were used longest ago. Only a size
	that is far too small for the device's journal needs a format. A reload then
	drains the device and loses its clean blocks, and a start empties the cache if
	nothing is dirty. Lower the size and reload before you make a block device
	smaller.

	The free space of a block device is trimmed. A file is not, so that it keeps
	its reserved space.

*mirror*
	If this is true, dirty blocks and the journal are on two devices before a write
	is answered, so one device may die at any moment. The default is false. Clean
	blocks are kept once. It needs two or more *devices*, which should be on
	different disks. While only one works, every write goes to its backing disk
	before it is answered. A reload takes a device that has failed, or whose file
	was replaced, back in as an empty one.

*dirty_limit*
	The share of a client's space that may be dirty. The default is "60%". Writes
	slow down evenly as a client uses the last eighth of that. It may be exceeded by
	256 blocks, to spare small writes a long wait. Under the auto partitioner, a
	client's space is all that it may use, but its dirty data stays out of other
	clients' quotas.

*dirty_age*
	The daemon starts writing back in time to keep all dirty data younger than this.
	The default is "10m".

*ram*
	The size of a read cache in memory. The default is "0". With it, a block that
	was read reaches the SSD only when it is used a second time.

*ram_mode*
	With "inclusive", the default, a block can be in RAM and on the SSD at once. With
	"exclusive" it is in only one of them, which caches more data but writes more to
	the SSD.

*block_size* (restart)
	The unit in which data is cached, from "4K", the default, to "64K". A change takes
	effect at a start at which nothing is dirty, and empties the cache.

*error_limit*
	After this many errors, a cache device takes no new data. The default is 32.

*placement*
	How the device for new data is chosen: "least-loaded", which is the default,
	"ara" or "round-robin". docs/tiers.md compares them.

*scheduler*
	With "lmst", the default, clients that compete for a disk are queued by their
	*latency_target* and *weight*, and background work gives way to them. With "none",
	every request goes to its disk at once.

*io* (restart)
	How the daemon does IO: "io_uring", which is the default, or "threads".

*direct* (restart)
	If this is false, the daemon uses the host's page cache instead of O_DIRECT. The
	default is true.

# POLICY

*partitioner*
	The method that divides the cache among the clients. The default is auto, which
	needs no tuning. The others are shared, static, hybrid, wss, eci, centaur,
	vcacheshare, cloudcache, fair, slo, two-level, vfrm, g1-vfrm, g2-vfrm, grem, d-grem
	and lmst. docs/policies.md describes them.

*epoch*
	How often the daemon makes a new plan. The default is "60s".

*write_policy*, *eviction*
	These apply to each client that does not set its own.

*write_budget*
	How much the cache may write to its devices in a day. Give a size, such as "200G",
	or drive writes per day, such as "0.5 DWPD". The default is no limit. What is not
	spent is saved up, to one day's budget at most. The savings last across a restart,
	but do not grow while the daemon is stopped. When they are used up, new data goes
	around the cache. The auto partitioner spends the budget where it saves the guests
	most waiting.

*wear_price*
	Under auto, writing a MiB to the SSD must save this many seeks of a backing disk.
	The default is 6. The full price holds from three drive writes a day on, and up to
	one there is no price. Raise it to spare the SSD. It never makes a guest slower
	than a plain write-back cache would. Only a *write_budget* can do that.

*plain*
	If this is true, the cache behaves as in a textbook. It admits every block, sends
	no stream around itself, and reads nothing ahead. The default is false. It affects
	only the auto and cloudcache partitioners.

*lend*
	If this is false, each client is held to its quota even while space is free. The
	default is true.

# PARAMETERS OF THE OTHER PARTITIONERS

These keys belong in *policy* too. The default partitioner needs none of them, and
docs/policies.md explains their terms.

*history*
	How much the earlier epochs count in a client's curve of hits against space. The
	default is 0.5. With 0, no use of a block in an earlier epoch is remembered.

*min_blocks*
	The smallest quota, in blocks, under the partitioners that measure their clients.
	The default is 1000.

*write_threshold*
	Under eci, a client's writes go around the cache once this share of its accesses
	are overwrites. The default is 0.5.

*hybrid_reserved*
	Under hybrid, this share of the cache is reserved. The default is 0.5.

*wss_tolerance*
	Under wss, fair and two-level, a working set ends where the hit ratio comes this
	close to its best. The default is 0.01.

*reuse_count*
	Under cloudcache, a block counts if it is used more often than this in an epoch.
	The default is 1. With 0, every block is admitted at once. Otherwise a block is
	admitted at its second use.

*slo_probability*
	Under slo and two-level, this share of reads may miss the latency target. The
	default is 0.05.

*private_share*, *aging_epochs*
	The first is the share of the private or long-term zone, 0.5 by default. After
	the second number of epochs, 8 by default, g2-vfrm halves its counts.

*grem_aging*, *grem_alpha*, *grem_beta*, *grem_gamma*, *grem_min_zone*
	The first is the share of a bin's count that is kept in each epoch, 0.9 by default.
	The next three are the paper's constants, with defaults of 0.35, 0.6 and 1.2. The
	last is the smallest share that a zone may have, 0.1 by default.

*lmst_strict_ms*
	Under lmst, a client whose latency target is at most this many milliseconds keeps
	all its data on the SSD. The default is 10.

*lmst_hot*, *lmst_cold*, *lmst_alpha*
	Under lmst, a bin of 1 MiB is cached if it gets more than *lmst_hot* requests in an
	epoch, and dropped if it gets fewer than *lmst_cold*. The rate is the mean plus
	*lmst_alpha* standard deviations. The defaults are 2, 0.5 and 0.3.

# METRICS

*listen*
	The daemon serves its figures for Prometheus at /metrics on this address. Give
	"PORT" for 127.0.0.1, or "ADDRESS:PORT". There is no password. It is off by default.

# CLIENTS

*name*
	The client's name has up to 64 letters, digits, dots, hyphens and underscores.

*backing* (restart)
	The disk that holds the client's data: an image, a block device or an NBD URI, of
	up to 1 PiB. To change it without a restart, remove the client and add it again.

*format* (restart)
	"qcow2" serves a qcow2 image with its backing files and snapshots, and needs
	qemu-img and qemu-nbd. "raw" serves a file as it is, even if it looks like qcow2 or
	another format. The format is never guessed.

*write_policy*
	Where the client's writes go. With "wb" (write-back), they go to the SSD and reach
	the backing disk later. With "wt" (write-through), they go to both before they are
	answered. With "ro" (write-around), they go only to the backing disk, and reads are
	still cached; the disk is not read-only. With "off", nothing is cached. The default
	is "auto", which lets the partitioner choose.

*eviction*
	How the client's blocks are chosen for eviction: lru, fifo, arc, car or s3fifo. The
	default is auto, which lets the partitioner choose.

*min*, *max*
	The space that the client can always count on, and the most that it may use. Each
	is a size, or a share of the cache.

*weight*
	How strong the client's claim is to space and to a busy disk, compared with the
	others'. The default is 1.

*latency_target*
	How long the client's reads and writes should take at most. While it works, other
	clients and all background work are held back as far as that needs, which costs
	them throughput. *nbdcachectl status* counts the requests that took longer. The slo
	and lmst partitioners also size the client's quota by it.

*read_only* (restart)
	If this is true, guests cannot write. Several read-only clients may share a disk.

*exclusive*
	Set this to true if nothing else ever writes the disk. Without it, the cached blocks
	of a block device or a remote disk are dropped when the daemon restarts or releases
	the disk, because the daemon could not tell whether it was changed meanwhile.

*timeout* (restart)
	How long a request waits for a remote disk. The default is "30s".

*release_after*
	How long the daemon keeps a disk that has no connection. The default is "2s", and
	"never" keeps it for good. After that time the daemon writes the dirty data back and unlocks the image, so that any
	tool may copy, change or replace it. The next connection opens the path again:
	the cache is still warm if the image is unchanged or has only grown, and cold
	if not. A block device or a remote disk is drained but kept, since a change to
	it cannot be seen; *nbdcachectl release* lets go of it.

*open_on_demand*
	If this is true, the daemon leaves the disk alone when it starts, unless it has dirty data.
	The client is "waiting" until its first connection opens the disk, so another
	program may use the image until then. *nbdcachectl attach* sets this for a
	domain that is running.

*frontend*
	The program that speaks NBD on the client's Unix socket. It is "nbdkit" by
	default, or "direct" for the daemon itself. The direct frontend is faster, but its parser is
	not confined, and a crash of the daemon ends its connections. A *listen* socket
	is always served by nbdkit. If every client is direct and has no *listen*,
	nbdkit need not be installed, though *nbdcachectl mount* needs it. A reload
	changes the frontend only of a client that has no connection, and says so
	otherwise.

*restart_timeout*
	How long nbdkit keeps its guests' connections, and holds their requests, after
	the daemon has crashed. The default is "60s". If no daemon serves the same disk by then, it
	hangs up. With "0s" it hangs up at once. *nbdcachectl restart* is always given
	at least a minute.

*single_writer*
	If this is true, writes from a second process are refused with EPERM while the process that
	wrote first has a connection open. Anyone may read. The default is false, with
	which *nbdcachectl status* and the log report a second writer. Over TCP, all
	processes at one address count as one.

*socket_owner*, *socket_group*, *socket_mode*
	These say who may use the client's socket, and so its disk. By default it belongs
	to the daemon's user and has the mode "0600".

*listen*
	The disk is also served on TCP, at a numeric "ADDRESS:PORT" or "[ADDRESS]:PORT".
	This needs one of the next three keys.

*tls_psk*
	A file of pre-shared keys, as *psktool*(1) writes it.

*tls_certificates*
	A directory with ca-cert.pem, server-cert.pem, server-key.pem and, if wanted,
	ca-crl.pem. Guests need a certificate from that authority. A reload that finds
	other keys ends the client's TCP connections.

*tls*
	If this is false, the disk is served on TCP without encryption, to anyone who reaches the address.

# FILES

_/etc/nbdcache.conf_
	The config of the service.

_/etc/nbdcache.conf.d/_
	The clients that *nbdcachectl add* and *nbdcachectl attach* have added.

_/usr/share/doc/nbdcache/_
	The manual, which holds the pages that are named here, and an example config.

# EXAMPLES

The smallest config names only the cache. Add disks with *nbdcachectl add*.

```
cache = { devices = ( { path = "/ssd/nbdcache.img"; size = "100G"; } ); };
```

This one has a mirror on two SSDs, a local image, and a remote disk that can count
on 10 GiB of the cache:

```
cache = {
  devices = ( { path = "/ssd1/nbdcache.img"; size = "100G"; },
              { path = "/ssd2/nbdcache.img"; size = "100G"; } );
  mirror = true;
};
clients = (
  { name = "web"; backing = "/hdd/web.raw"; },
  { name = "db"; backing = "nbd://store/db"; min = "10G"; weight = 2; }
);
```

# SEE ALSO

*nbdcached*(8), *nbdcachectl*(1)
