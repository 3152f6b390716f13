"""Real clients on real disks through the cache."""
import os
import random
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import nbd
import pytest

from harness import (BUILD, CTL, DAEMON, KIB, MIB, PLUGIN, ctl_json, errno_of, noise, run,
                     shared_trace, wait_for)

POLICIES = ["wb", "wt", "ro", "off"]


@pytest.fixture(params=["nbdkit", "direct"])
def host(host, request):
    host.defaults["frontend"] = request.param
    return host


def use_tools(host, name, source):
    uri = host.uri(name)
    assert size_of(uri) == source.stat().st_size
    if name == "fio":
        run("fio", "--name=v", "--ioengine=nbd", f"--uri={uri}", "--rw=randwrite", "--iodepth=16",
            "--bsrange=512-64k", "--verify=crc32c", "--verify_state_save=0", "--size=100%")
    if name == "qemu":
        run("qemu-io", "-f", "raw", "-c", "write -P 7 1001 70000", "-c", "write -z 3000 5000",
            "-c", "read -P 7 8000 60000", "-c", "read -P 0 3000 5000", uri)
        run("qemu-img", "convert", "-n", "-W", "-f", "raw", "-O", "raw", source, uri)
    else:
        run("nbdcopy", "--flush", source, uri)
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", source, uri)


def size_of(uri):
    return int(run("nbdinfo", "--size", uri).stdout)


@pytest.mark.threads
@pytest.mark.parametrize("policy", [*POLICIES, "changing"])
def test_standard_tools_work_at_once_and_the_disks_end_up_right(host, policy):
    host.device["size"], host.policy["epoch"] = "6M", "100ms"
    source = host.disk("source", 24 * MIB, noise(20 * MIB))
    disks = {name: host.add(name, 24 * MIB, noise(24 * MIB, 1)) for name in ("qemu", "copy", "fio")}
    host.policy["write_policy"] = "wb" if policy == "changing" else policy
    host.start()
    with ThreadPoolExecutor() as pool:
        jobs = [pool.submit(use_tools, host, name, source) for name in disks]
        while policy == "changing" and not all(job.done() for job in jobs):
            host.policy.update(write_policy=random.choice(POLICIES),
                               eviction=random.choice(["lru", "fifo", "arc", "car", "s3fifo"]),
                               partitioner=random.choice(["eci", "static", "fair", "d-grem"]))
            host.reload()
        for job in jobs:
            job.result()
    host.daemon.send_signal(signal.SIGTERM)
    assert host.daemon.wait() == 0
    assert all(disk.read_bytes() == source.read_bytes() for disk in disks.values())


def random_io(handle, size):
    """Gives what the disk must hold."""
    chance, image = random.Random(1), bytearray(handle.pread(size, 0))
    for step in range(300):
        offset = chance.choice([chance.randrange(size), size - 1 - chance.randrange(9000)])
        length = min(chance.choice([1, 700, 4096, 90000, 2 * MIB]), size - offset)
        if step % 3 == 0:
            assert handle.pread(length, offset) == image[offset:offset + length]
        elif step % 7 == 0:
            handle.trim(length, offset)
            handle.zero(length, offset, chance.choice([0, nbd.CMD_FLAG_NO_HOLE]))
            image[offset:offset + length] = bytes(length)
        else:
            image[offset:offset + length] = noise(length, step)
            handle.pwrite(image[offset:offset + length], offset, step % 2 * nbd.CMD_FLAG_FUA)
    return image


@pytest.mark.threads
@pytest.mark.parametrize("cache", [{}, {"io": "threads"}, {"direct": False}, {"block_size": "64K"},
                                   {"ram": "1M"}, {"ram": "1M", "ram_mode": "exclusive"}])
def test_any_range_of_an_odd_sized_disk(host, cache):
    disk = host.add("a", 5 * MIB + 777, noise(5 * MIB))
    host.cache, host.device["size"] = cache, "4M"
    host.start()
    image = random_io(host.connect("a"), 5 * MIB + 777)
    host.stop()
    assert disk.read_bytes() == image


@pytest.mark.parametrize("sectors", [(4096, 512), (512, 4096)])
def test_block_devices_of_any_sector_size(host, loop_device, sectors):
    host.device = {"path": loop_device(host.disk("ssd", 8 * MIB), f"--sector-size={sectors[0]}")}
    device = loop_device(host.disk("a", 6 * MIB), f"--sector-size={sectors[1]}")
    host.clients["a"] = {"backing": device}
    host.start()
    handle = host.connect("a")
    image = random_io(handle, 6 * MIB)
    for sector in range(8):
        image[sector * 512:sector * 512 + 512] = noise(512, sector)
        handle.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(noise(512, sector))), sector * 512)
    while handle.aio_in_flight():
        handle.poll(-1)
    host.stop()
    with open(device, "rb") as disk:
        assert disk.read() == image


def test_a_server_with_strict_block_sizes(host):
    disk = host.disk("a", 4 * MIB)
    _, uri = host.server("s", "--filter=blocksize-policy", "file", disk, "blocksize-minimum=4096",
                         "blocksize-maximum=64K", "blocksize-error-policy=error")
    host.clients["a"] = {"backing": uri, "write_policy": "ro"}
    host.start()
    image = random_io(host.connect("a"), 4 * MIB)
    host.stop()
    assert disk.read_bytes() == image


def test_nbd_features(host):
    host.add("a", 80 * MIB)
    host.add("base", data=b"base", read_only=True, socket_mode="0660")
    host.start()
    assert 'export="a"' in run("nbdinfo", "--list", host.uri("a")).stdout
    first = host.connect("a")
    second = host.connect(uri=f"nbd+unix:///?socket={host.socket('a')}")
    assert first.can_multi_conn() and first.can_fua() and first.can_fast_zero()
    with pytest.raises(nbd.Error):
        host.connect(uri=f"nbd+unix:///base?socket={host.socket('a')}")
    first.pwrite(b"x" * 4096, MIB)
    assert run("nbdinfo", "--map", host.uri("a")).stdout.split() == [
        "0", str(MIB), "3", "hole,zero", str(MIB), "4096", "0", "data",
        str(MIB + 4096), str(79 * MIB - 4096), "3", "hole,zero"]
    second.zero(4096, MIB, nbd.CMD_FLAG_FAST_ZERO)
    assert first.pread(4096, MIB) == bytes(4096)
    first.cache(MIB, 2 * MIB)
    first.pread(MIB, 2 * MIB)
    assert host.status("a")["read_hit_blocks"] == 256
    # This exceeds the advertised size, which a newer libnbd would not even send.
    first.set_strict_mode(0)
    first.pwrite(noise(64 * MIB), 1)
    assert second.pread(64 * MIB, 1) == noise(64 * MIB)

    base = host.connect("base")
    base.set_strict_mode(0)
    assert base.pread(4, 0) == b"base" and errno_of(base.pwrite, b"x", 0) == "EPERM"
    assert [host.socket(name).stat().st_mode & 0o777 for name in ("a", "base")] == [0o600, 0o660]


@pytest.mark.parametrize("blocks, hits", [(140000, 131072), (128000, 0)])
def test_raos_tables_4_1_and_4_2(host, blocks, hits):
    host.add("a", 512 * MIB)
    journal_kib, index_kib = (18 * KIB, 4692) if hits else (17 * KIB, 4288)
    host.device["size"] = str((blocks * 4 + journal_kib + index_kib) * KIB)
    host.policy = {"partitioner": "shared", "plain": True, "eviction": "lru"}
    host.start()
    assert host.status()["cache"]["capacity_bytes"] == blocks * 4096
    handle = host.connect("a")
    for offset in 2 * list(range(0, 512 * MIB, 256 * KIB)):
        handle.pread(256 * KIB, offset)
    status = host.status("a")
    assert (status["read_blocks"], status["read_hit_blocks"]) == (2 * 131072, hits)


@pytest.mark.threads
def test_eci_gives_the_rereader_the_space_and_the_overwriter_ro(host):
    host.add("reader"), host.add("writer")
    host.policy = {"partitioner": "eci", "epoch": "500ms"}
    host.start()
    reader, writer = host.connect("reader"), host.connect("writer")

    def works_out(writer_reads, policy):
        reader.pread(10 * MIB, 0)
        writer.pread(MIB, 0) if writer_reads else writer.pwrite(bytes(MIB), 0)
        first, second = host.status()["clients"]
        return (first["quota_bytes"] >= 10 * MIB > 2 * second["quota_bytes"]
                and (first["write_policy"], second["write_policy"]) == ("wb", policy))
    wait_for(lambda: works_out(False, "ro"))
    assert "overwrite" in host.ctl("explain", "writer").stdout
    wait_for(lambda: works_out(True, "wb"))


def test_a_real_trace_reads_back_right_and_agrees_with_simulate(host):
    trace = shared_trace("msr-hm_0.csv")
    host.add("a", 16 << 30)
    host.policy = {"partitioner": "shared"}
    host.start()
    handle, written = host.connect("a"), {}
    for number, row in enumerate(trace.read_text().splitlines()):
        kind, offset, length = row.split(",")[3:6]
        sectors = range(int(offset) // 512, (int(offset) + int(length)) // 512)
        if kind == "Write":
            written.update({sector: noise(512, number << 32 | sector) for sector in sectors})
        data = b"".join(written.get(sector, bytes(512)) for sector in sectors)
        if kind == "Write":
            handle.pwrite(data, int(offset))
        else:
            assert handle.pread(int(length), int(offset)) == data
    live = host.status()
    model = ctl_json("simulate", "--partitioner", "shared", "--cache-size",
                     live["cache"]["capacity_bytes"], trace)["total"]
    assert live["clients"][0]["read_hit_blocks"] == pytest.approx(model["read_hit_blocks"], 0.05)
    assert live["cache"]["ssd_write_bytes"] == pytest.approx(model["ssd_write_bytes"], 0.05)


def as_ordinary_user(host):
    """Copies the programs to where such a user can run them; gives the options to do so."""
    for part in (DAEMON, PLUGIN, CTL):
        (host.folder / part.parent.name).mkdir()
        shutil.copy(part, host.folder / part.relative_to(BUILD))
    user = {"user": 65534, "group": 65534} if os.geteuid() == 0 else {}
    host.folder.chmod(0o777)
    return {"cwd": host.folder, "env": {"PATH": "/usr/bin", "XDG_RUNTIME_DIR": host.folder}, **user}


def test_an_ordinary_user_serves_disks_with_no_config(host):
    disk = host.disk("my disk")
    disk.chmod(0o666)
    host.launch("daemon/nbdcached", "--cache", "c.img", "--size", "8M", "--run-dir", "run",
                "--frontend", host.defaults["frontend"], disk.name, **as_ordinary_user(host))
    wait_for(lambda: host.uri("my_disk") in host.log)
    host.connect("my_disk").pwrite(b"hello", 0)
    run(CTL, "--run-dir", host.folder / "run", "stop")
    assert host.daemon.wait() == 0 and disk.read_bytes()[:5] == b"hello"


def test_the_fallback_without_o_direct_is_announced(host, small_file_system):
    host.device["path"] = small_file_system("ramfs", "32M") / "cache.img"
    host.add("a")
    host.start()
    host.connect("a").pwrite(b"x", 0)
    assert "O_DIRECT; falling back" in host.log


def test_the_fallback_without_io_uring_is_announced(host):
    host.add("a")
    host.start(prefix=[BUILD / "tests/e2e/without-uring"])
    handle = host.connect("a")
    handle.pwrite(b"x", 0)
    assert handle.pread(1, 0) == b"x" and "falling back to threads" in host.log


def test_daemons_with_no_config_keep_apart_and_are_found(host):
    options = as_ordinary_user(host)
    for name in "ab":
        host.disk(name).chmod(0o666)
        host.launch("daemon/nbdcached", "--cache", f"{name}.img", "--size", "8M", f"{name}.raw",
                    **options)
        wait_for(lambda: "nbd+unix" in host.log)
    assert "--cache" in run("ctl/nbdcachectl", "status", status=1, **options).stderr
    run("ctl/nbdcachectl", "--cache", "a.img", "stop", **options)
    assert "b.raw" in run("ctl/nbdcachectl", "status", "--json", **options).stdout


def test_a_disk_of_64_tib(host):
    size = 64 << 40
    host.clients["a"] = {"backing": host.server("vast", "memory", size)[1], "write_policy": "wb"}
    host.start()
    host.connect("a").pwrite(b"last", size - 4)
    host.kill()
    host.start()
    host.stop()
    assert host.connect(uri=host.clients["a"]["backing"]).pread(4, size - 4) == b"last"


def test_nbdfuse_shows_the_disk_as_a_file(host):
    if not (os.access("/dev/fuse", os.W_OK) and all(map(shutil.which, ["nbdfuse", "fusermount3"]))):
        pytest.skip("it needs /dev/fuse, nbdfuse and fusermount3")
    disk, folder = host.add("a", 8 * MIB, noise(MIB)), host.folder / "fuse"
    folder.mkdir()
    host.start()
    fuse = host.spawn("nbdfuse", folder / "disk", host.uri("a"), stderr=subprocess.PIPE, text=True)
    host.cleanup.callback(subprocess.run, ["fusermount3", "-uzq", folder], check=False)
    wait_for(lambda: os.path.ismount(folder) or fuse.poll() is not None)
    if fuse.returncode is not None:
        complaint = fuse.stderr.read()
        assert "mount" in complaint or "/dev/fuse" in complaint, complaint
        pytest.skip(f"FUSE does not work here: {complaint}")
    with open(folder / "disk", "r+b") as file:
        assert file.read(MIB) == noise(MIB)
        file.write(noise(MIB + 3, 1))
        file.flush()
        os.fsync(file.fileno())
    assert host.status("a")["flush_requests"] > 0
    run("fusermount3", "-u", folder)
    assert fuse.wait() == 0
    host.stop()
    assert disk.read_bytes() == noise(MIB) + noise(MIB + 3, 1) + bytes(6 * MIB - 3)
