"""A cache with all the devices that it can have still lets one take another's place."""
import os

import nbd
import pytest

from harness import KIB, MIB, noise

BLOCK = 4 * KIB
DATA = noise(2 * MIB)


def device(name, size="4M"):
    return {"path": f"{name}.img", "size": size}


@pytest.fixture
def full(host):
    """Sixteen devices, each with dirty data."""
    host.device, *host.more_devices = [device(f"ssd{i}", "6M") for i in range(16)]
    host.cache["placement"] = "round-robin"
    host.add("a", write_policy="wb", release_after="never")
    host.start()
    handle = host.connect("a")
    for at in range(0, len(DATA), BLOCK):
        handle.pwrite(DATA[at:at + BLOCK], at)
    handle.flush()
    handle.shutdown()
    return host


def lost_blocks(host):
    """Every other block must hold its data."""
    handle, lost = host.connect("a"), []
    for at in range(0, len(DATA), BLOCK):
        try:
            assert handle.pread(BLOCK, at) == DATA[at:at + BLOCK]
        except nbd.Error as error:
            assert error.errno == "EIO"
            lost.append(at)
    handle.shutdown()
    assert host.status("a")["lost_bytes"] == len(lost) * BLOCK
    return lost


def assert_whole_but_for(host, count):
    lost = lost_blocks(host)
    assert len(lost) == count
    assert [one["state"] for one in host.status()["cache"]["devices"]] == ["online"] * 16
    host.kill()
    host.start()
    assert lost_blocks(host) == lost
    handle = host.connect("a")
    for at in lost:
        handle.pwrite(DATA[at:at + BLOCK], at)
    handle.shutdown()
    host.stop()
    assert (host.folder / "a.raw").read_bytes()[:len(DATA)] == DATA


def blocks_on(host, *indexes):
    devices = host.status()["cache"]["devices"]
    assert all(devices[i]["used_bytes"] for i in indexes)
    return sum(devices[i]["used_bytes"] for i in indexes) // BLOCK


@pytest.mark.parametrize("is_dirty", [False, True])
@pytest.mark.parametrize("by_reload", [False, True])
def test_missing_devices_are_replaced(full, is_dirty, by_reload):
    lost = blocks_on(full, 1, 7) * is_dirty
    full.stop(*["--keep-dirty"] * is_dirty)
    del full.more_devices[6], full.more_devices[0]
    if by_reload:
        full.start()
    full.more_devices += [device("smaller"), device("larger", "8M")]
    full.reload() if by_reload else full.start()
    assert_whole_but_for(full, lost)


def test_healthy_devices_are_replaced_in_one_reload(full):
    full.device, full.more_devices[8] = device("one"), device("other")
    full.reload()
    assert_whole_but_for(full, 0)


@pytest.mark.parametrize("index", [1, 9])
def test_a_device_that_lost_its_data_is_replaced_by_a_reload(full, index):
    lost = blocks_on(full, index)
    with open(full.folder / f"ssd{index}.img", "r+b") as ssd:
        ssd.write(bytes(6 * MIB))
        ssd.flush()
        os.fsync(ssd.fileno())
    full.more_devices[index - 1] = device("new")
    full.reload()
    assert_whole_but_for(full, lost)


def test_no_device_leaves_for_one_that_cannot_be_used(full):
    (full.folder / "taken.img").write_bytes(noise(4 * MIB))
    full.more_devices[3] = device("taken")
    assert "is not a cache" in full.reload(status=1).stderr
    assert [one["state"] for one in full.status()["cache"]["devices"]] == ["online"] * 16
