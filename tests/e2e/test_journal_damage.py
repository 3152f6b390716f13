"""A real daemon's journal, damaged after a crash."""
import os
import struct

import nbd
import pytest

from harness import KIB, MIB, noise

BLOCK, WRITES = 4 * KIB, 600
JOURNAL_OFFSET = 128 * KIB
DATA = noise(WRITES * BLOCK)


def crash_after_fua_writes(host):
    """Each write takes a page of the log."""
    host.device["size"] = "256M"
    host.add("a", write_policy="wb", release_after="never")
    host.start()
    handle = host.connect("a")
    for at in range(0, len(DATA), BLOCK):
        handle.pwrite(DATA[at:at + BLOCK], at, nbd.CMD_FLAG_FUA)
    host.kill()


def zero_log(path, start, length):
    with open(path, "r+b") as cache:
        log_start, = struct.unpack_from("<Q", cache.read(512), 104)
        cache.seek(JOURNAL_OFFSET + log_start + start)
        cache.write(bytes(length))
        cache.flush()
        os.fsync(cache.fileno())


@pytest.mark.parametrize("length", [2 * MIB, 4 * MIB], ids=["middle", "tail"])
def test_a_zeroed_stretch_is_refused_and_the_rest_is_salvaged(host, length):
    crash_after_fua_writes(host)
    zero_log(host.cache_file, 128 * KIB, length)
    assert "is damaged" in host.refusal()
    assert "may be lost" in host.ctl("recover", "--salvage").stderr
    image = (host.folder / "a.raw").read_bytes()
    assert image[:10 * BLOCK] == DATA[:10 * BLOCK]
    if length == 2 * MIB:
        assert image[550 * BLOCK:len(DATA)] == DATA[550 * BLOCK:]


def test_damage_in_both_copies_is_mended_where_it_does_not_meet(host):
    host.more_devices = [{"path": "second.img", "size": "256M"}]
    crash_after_fua_writes(host)
    zero_log(host.cache_file, 0, MIB)
    zero_log(host.folder / "second.img", MIB, 3 * MIB)
    host.start()
    assert "read from its other copy" in host.log
    assert host.read("a", len(DATA)) == DATA
