"""The choice of a cache device, and what LMST keeps on the SSD."""
import random

from harness import KIB, MIB, ctl_json, noise, wait_for


def time_of_bursts(folder, speeds, placement=None):
    config = folder / "placement.conf"
    config.write_text(f'cache = {{ placement = "{placement}"; }};' if placement else "")
    rows = "".join(f"{i // 48 * 480000},a,0,Write,{i * 64 * KIB},{16 * KIB},0\n"
                   for i in range(2400))
    return ctl_json("-c", config, "simulate", "--cache-size", "1G", "--partitioner", "shared",
                    "--timed", "--ssd-speeds", speeds, "-", input=rows)["total"]["write_ns"]


def test_ara_has_one_candidate_among_two_devices(tmp_path):
    assert time_of_bursts(tmp_path, "9,1", "ara") == time_of_bursts(tmp_path, "9,1", "least-loaded")


def test_the_default_is_the_least_loaded_device(tmp_path):
    default, greedy, ara = (time_of_bursts(tmp_path, "9,3,1", placement)
                            for placement in (None, "least-loaded", "ara"))
    assert default == greedy < ara


def test_lmst_keeps_a_strict_client_cached_beside_a_busy_one(host):
    quiet, image, chance = noise(3 * MIB), bytearray(noise(32 * MIB, 1)), random.Random(1)
    host.add("strict", 3 * MIB, quiet, latency_target="10ms")
    busy_disk = host.add("busy", 32 * MIB, bytes(image))
    host.device["size"] = "16M"
    host.policy.update(partitioner="lmst", epoch="100ms")
    host.start()
    strict, busy = host.connect("strict"), host.connect("busy")

    def is_kept():
        assert strict.pread(3 * MIB, 0) == quiet
        status = host.status("strict")
        return status["used_bytes"] == status["quota_bytes"] == 3 * MIB
    wait_for(is_kept)

    def has_hits_in_its_bins():
        for _ in range(200):
            offset = chance.randrange(len(image) - 64 * KIB)
            assert busy.pread(64 * KIB, offset) == image[offset:offset + 64 * KIB]
            image[offset:offset + 5000] = chance.randbytes(5000)
            busy.pwrite(bytes(image[offset:offset + 5000]), offset)
        status = host.status("busy")
        return status["read_hit_blocks"] * 4096 > 32 * MIB
    wait_for(has_hits_in_its_bins)

    before = host.status("strict")["backing_reads"]
    assert strict.pread(3 * MIB, 0) == quiet
    assert host.status("strict")["backing_reads"] == before
    assert "stay on the SSD" in " ".join(host.ctl("explain").stdout.split())

    def has_moved_down():
        status = host.status("busy")
        return status["quota_bytes"] == status["dirty_bytes"] == 0
    wait_for(has_moved_down)
    assert host.status("strict")["used_bytes"] == 3 * MIB
    assert busy_disk.read_bytes() == image
