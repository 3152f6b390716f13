"""Large sectors, trims, copy-on-write file systems, and disks that cannot be read."""
import os
import random
import subprocess

import nbd
import pytest

from harness import KIB, MIB, noise, run, wait_for
from mounts import FileSystem, attempt

SIZE = 2 * MIB


def scatter(handle, image):
    """Keeps small changes in flight side by side, so that they share the disk's sectors."""
    dice = random.Random(1)
    for _ in range(20):
        at, cookies = dice.randrange(len(image) - 256 * KIB, len(image)), []
        while at < len(image) and len(cookies) < 16:
            length = min(dice.choice([1, 512, 700, 4096, 9000]), len(image) - at)
            data = dice.choice([bytes(length), noise(length, at), noise(length, at)])
            image[at:at + length] = data
            cookies.append(handle.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(data)), at)
                           if any(data) else handle.aio_zero(length, at))
            at += length
        while handle.aio_in_flight():
            handle.poll(-1)
        assert all(handle.aio_command_completed(cookie) for cookie in cookies)
        start = dice.randrange(len(image) - 256 * KIB, len(image))
        assert handle.pread(len(image) - start, start) == image[start:]


@pytest.mark.parametrize("sector,policy,io", [(4096, "off", "io_uring"), (4096, "wb", "threads"),
                                              (65536, "wb", "io_uring"), (16384, "wt", "threads")])
def test_small_requests_on_large_sectors(host, loop_device, sector, policy, io):
    image = bytearray(noise(SIZE))
    disk = host.disk("a", SIZE, image)
    host.device = {"path": loop_device(host.disk("ssd", 8 * MIB), f"--sector-size={sector}")}
    host.cache["io"] = io
    host.clients["a"] = {"backing": loop_device(disk, f"--sector-size={sector}"),
                         "write_policy": policy}
    host.start()
    scatter(host.connect("a"), image)
    assert host.status()["cache"]["devices"][0]["errors"] == 0
    host.stop()
    assert disk.read_bytes() == image


@pytest.mark.parametrize("kind", ["ext4", "xfs", "btrfs"])
def test_a_file_that_ends_within_a_sector_keeps_its_size(host, kind):
    image = bytearray(noise(256 * KIB + 1234))
    disk = FileSystem(host, "fs", kind).place / "a.raw"
    disk.write_bytes(image)
    host.clients["a"] = {"backing": disk, "write_policy": "off"}
    host.start()
    scatter(host.connect("a"), image)
    host.stop()
    assert disk.read_bytes() == image


def test_a_trim_reaches_a_device_that_cannot_write_zeroes(host, loop_device):
    disk = host.disk("a", SIZE, noise(SIZE))
    host.clients["a"] = {"backing": loop_device(disk, "--sector-size=4096")}
    attempt("strace", "-o", os.devnull, "true")
    # As on a thin volume. The daemon stays our child, so that it ends with the test.
    host.start(prefix=["strace", "-D", "-f", "--seccomp-bpf", "-o", os.devnull, "-e",
                       "trace=fallocate", "-e", "inject=fallocate:error=EOPNOTSUPP"])
    handle = host.connect("a")
    handle.trim(SIZE - 1024, 512)
    handle.flush()
    assert disk.stat().st_blocks * 512 < SIZE // 4
    assert handle.pread(512, 0) + handle.pread(512, SIZE - 512) == (
        noise(SIZE)[:512] + noise(SIZE)[-512:])
    handle.zero(8192, 0)
    assert handle.pread(8192, 0) == bytes(8192)


def test_a_trim_frees_the_cache_though_the_disk_cannot_trim(host):
    disk = host.disk("a", SIZE)
    _, uri = host.server("s", "eval", f"get_size=echo {SIZE}", "flush=:",
                         f"pread=dd if={disk} skip=$4 count=$3 iflag=skip_bytes,count_bytes",
                         f"pwrite=dd of={disk} seek=$4 oflag=seek_bytes conv=notrunc")
    assert not host.connect(uri=uri).can_trim()
    host.policy.update(partitioner="shared", plain=True)
    host.clients["a"] = {"backing": uri, "write_policy": "wb"}
    host.start()
    handle, data = host.connect("a"), noise(64 * KIB)
    handle.pread(64 * KIB, 64 * KIB)
    handle.pwrite(data, 0)
    wait_for(lambda: host.status("a")["used_bytes"] == 128 * KIB)
    handle.trim(128 * KIB - 512, 512)
    handle.flush()
    assert host.status("a")["used_bytes"] == 4096
    host.kill()
    host.start()
    assert host.status("a")["dirty_bytes"] <= 4096
    assert host.read("a", 512) == data[:512]


def copies_on_write(path):
    return "C" not in run("lsattr", path).stdout.split()[0]


@pytest.mark.parametrize("is_premade", [False, True])
def test_a_cache_file_on_btrfs_outlasts_a_full_file_system(host, is_premade):
    place = FileSystem(host, "fs", "btrfs").place
    host.device = {"path": place / "cache.img", "size": "8M"}
    if is_premade:
        run("truncate", "-s", "8M", place / "cache.img")
    host.add("a", write_policy="wb")
    host.start()
    assert not copies_on_write(place / "cache.img") and "not reserved" not in host.log
    host.write("a", noise(8 * MIB))
    subprocess.run(["dd", "if=/dev/zero", f"of={place}/filler", "bs=64k", "conv=fsync"],
                   capture_output=True, check=False)
    host.write("a", noise(8 * MIB, 1))
    assert host.status()["cache"]["devices"][0]["errors"] == 0


def test_an_existing_cache_that_btrfs_copies_is_kept_with_a_warning(host):
    path = FileSystem(host, "fs", "btrfs").place / "cache.img"
    host.device["path"] = path
    host.add("a", write_policy="wb")
    host.leave_dirty("a", noise(4096))
    content = path.read_bytes()
    path.unlink()
    path.write_bytes(content)
    host.start()
    assert copies_on_write(path) and "btrfs copies it on write" in host.log
    assert host.read("a", 4096) == noise(4096)


def failing_reads(path, when):
    attempt("strace", "-o", os.devnull, "true")
    # LeakSanitizer cannot work in a process that is traced, and says so as a fatal error.
    return ["strace", "-D", "-f", "-o", os.devnull, "-E", "LSAN_OPTIONS=detect_leaks=0", "-P", path,
            "-e", "trace=pread64", "-e", f"inject=pread64:error=EIO:when={when}"]


def test_an_image_whose_start_cannot_be_read_is_not_taken_for_raw(host):
    disk = host.add("a")
    run("qemu-img", "create", "-f", "qcow2", disk, "1M")
    refusal = host.refusal(prefix=failing_reads(disk, "1+"))
    assert "cannot read the start of" in refusal and "client a is online" not in refusal


def test_a_cache_device_that_cannot_be_read_is_not_formatted(host):
    host.add("a")
    host.cache_file.write_bytes(bytes(8 * MIB))
    refusal = host.refusal(prefix=failing_reads(host.cache_file, "3+"))
    assert "to see what it holds" in refusal and "--force-format" not in refusal
    assert host.cache_file.read_bytes() == bytes(8 * MIB)
