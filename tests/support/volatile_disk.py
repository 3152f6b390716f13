"""A real file system on a disk that loses, when its power is cut, all that was not flushed."""
import os
import subprocess

from harness import MIB, run, wait_for

# XFS needs 300 MiB. The file stays sparse.
SIZE = 320 * MIB


class VolatileDisk:
    def __init__(self, host, kind):
        self.host, self.kind = host, kind
        self.medium = host.disk("medium", SIZE)
        self.fuse, self.folder = host.folder / "fuse", host.folder / "mnt"
        self.fuse.mkdir()
        self.folder.mkdir()
        self.server = self.bridge = None
        run(f"mkfs.{kind}", "-q", self.medium)

    def power_on(self, ignores_flushes=False):
        # The fua filter drops flushes. Behind the cache that only spares the host's own disk.
        filters = ["fua", "cache"] if ignores_flushes else ["cache", "fua"]
        self.server, uri = self.host.server(
            "medium", *[f"--filter={name}" for name in filters], "file", self.medium,
            "cache=writeback", "cache-min-block-size=4096", "fuamode=discard")
        self.bridge = subprocess.Popen(["nbdfuse", "-C", "1", self.fuse / "disk", uri],
                                       stderr=subprocess.DEVNULL)
        wait_for((self.fuse / "disk").exists)
        run("mount", "-t", self.kind, "-o", "loop", self.fuse / "disk", self.folder)

    def cut_power(self):
        self.server.kill()
        self.server.wait()
        # Whatever the kernel still sends must fail at once.
        self.bridge.kill()
        self.bridge.wait()

    def unmount(self):
        """After a cut. The loop device goes with the mount, and the kernel's caches with both."""
        def is_unmounted(folder):
            subprocess.run(["umount", folder], capture_output=True, check=False)
            with open("/proc/self/mounts") as mounts:
                return f" {os.path.realpath(folder)} " not in mounts.read()
        wait_for(lambda: is_unmounted(self.folder))
        wait_for(lambda: is_unmounted(self.fuse))
