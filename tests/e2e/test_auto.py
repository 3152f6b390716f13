"""The default partitioner, on made-up loads whose best handling is known, and on public traces."""
import itertools
import random

import pytest

from harness import CTL, KIB, MIB, ctl_json, noise, run, shared_trace, wait_for

EPOCH = 60
CHOICES = ("write_policy", "eviction", "admission", "bypass_bytes", "read_around_bytes")


def load(name, places, rate, first_epoch, epochs, length=4 * KIB, kind="Read"):
    """Rows of a trace: `rate` requests an epoch, at the offsets that `places` gives."""
    return [(int((first_epoch + index / rate) * EPOCH * 1e7), name, kind, offset, length)
            for index, offset in zip(range(rate * epochs), places)]


def among(size, start=0, length=4 * KIB):
    chance = random.Random(size + start)
    return (start + chance.randrange(size // length) * length for _ in itertools.count())


def stream(start=0, length=64 * KIB):
    return itertools.count(start, length)


def simulate(rows, *flags, size="16M"):
    text = "".join(f"{time},{name},0,{kind},{offset},{length},0\n"
                   for time, name, kind, offset, length in sorted(rows))
    return ctl_json("simulate", "--cache-size", size, *flags, "-", input=text)


def client(result, name):
    return next(one for one in result["clients"] if one["name"] in (f"stdin-{name}_0", "stdin"))


def hits(result, name):
    return client(result, name)["read_hit_blocks"] / client(result, name)["read_blocks"]


def late_hits(rows, name, epoch, **options):
    """The hit ratio from that epoch on."""
    whole = client(simulate(rows, **options), name)
    early = client(simulate([row for row in rows if row[0] < epoch * EPOCH * 1e7], **options), name)
    return ((whole["read_hit_blocks"] - early["read_hit_blocks"])
            / (whole["read_blocks"] - early["read_blocks"]))


def skewed():
    chance = random.Random(1)
    return (int(20000 ** chance.random()) * 7919 % 20000 * 4096 for _ in itertools.count())


BULLIES = {
    "scan": lambda: load("bully", stream(), 3000, 0, 10, 64 * KIB),
    "late scan": lambda: load("bully", stream(), 3000, 4, 6, 64 * KIB),
    "random reads": lambda: load("bully", among(64 * MIB), 12000, 0, 10),
    "random writes": lambda: load("bully", among(64 * MIB), 12000, 0, 10, kind="Write"),
}
VICTIMS = {
    "uniform": lambda: among(28 * MIB // 4),
    "loop": lambda: itertools.cycle(list(itertools.islice(among(1024 * MIB), 1800))),
    "skewed": skewed,
}


@pytest.mark.long_simulation
@pytest.mark.parametrize("victim", VICTIMS)
@pytest.mark.parametrize("bully", BULLIES)
def test_a_bully_costs_a_neighbour_at_most_two_points(bully, victim):
    rows = load("victim", VICTIMS[victim](), 2000, 0, 10) + BULLIES[bully]()
    rows += load("bully", [0], 1, 0, 1)
    ours, static = simulate(rows, "--partitioner", "auto,static")["runs"]
    assert hits(ours, "victim") >= hits(static, "victim") - 0.02


@pytest.mark.long_simulation
def test_an_idle_clients_space_is_lent_and_kept_until_it_is_needed():
    sleeper = load("sleeper", among(6 * MIB), 6000, 0, 2)
    sleeper += load("sleeper", among(6 * MIB), 999, 12, 1)
    assert late_hits(sleeper + load("b", among(MIB), 500, 0, 12), "sleeper", 12) > 0.99
    assert late_hits(sleeper[:12000] + load("b", among(15 * MIB), 8000, 0, 12), "b", 8) > 0.97


@pytest.mark.long_simulation
def test_a_change_of_phase_is_followed_in_three_epochs():
    def scattered(count, seed):
        return itertools.cycle(random.Random(seed).sample(range(0, 1 << 36, 4096), count))
    rows = load("a", scattered(3000, 1), 6000, 0, 6) + load("b", scattered(500, 2), 6000, 0, 6)
    rows += load("a", scattered(500, 3), 6000, 6, 6) + load("b", scattered(3000, 4), 6000, 6, 6)
    assert min(late_hits(rows, name, 9) for name in "ab") > 0.97


def test_steady_load_does_not_flap():
    rows = load("a", skewed(), 4000, 0, 20) + load("b", stream(), 500, 0, 20, 64 * KIB, "Write")
    rows += load("c", among(4 * MIB), 2000, 0, 20, kind="Write")
    epochs = simulate(rows)["epochs"]
    for index in range(3):
        plans = [epoch["clients"][index] for epoch in epochs]
        for key in CHOICES:
            spells = [value for value, _ in itertools.groupby(plan[key] for plan in plans)]
            assert len(spells) == len(set(spells)), "a choice came back"
            assert len({plan[key] for plan in plans[10:]}) == 1
        quotas = [plan["quota_bytes"] for plan in plans[6:]]
        assert max(quotas) - min(quotas) <= 16 * MIB * 0.15


def test_a_stream_leaves_what_is_read_again_at_random():
    """ECI-Cache's appendix C, case 1."""
    rows = load("a", stream(), 128, 0, 1, 64 * KIB) + load("a", among(8 * MIB), 2000, 1, 1)
    assert late_hits(rows, "a", 1, size="64M") == 1


def test_a_stream_of_writes_does_not_push_out_what_is_read_again():
    """Case 2."""
    rows = load("a", among(4 * MIB), 4000, 0, 2) + load("a", among(4 * MIB), 1000, 3, 1)
    rows += load("a", stream(1 << 30), 2000, 2, 1, 64 * KIB, "Write")
    assert late_hits(rows, "a", 3) > 0.9


def test_a_repeated_stream_is_not_pushed_out_by_a_new_one():
    """Case 3."""
    passes = [load("a", stream(start), count, epoch, 1, 64 * KIB) for epoch, (start, count)
              in enumerate([(0, 128), (0, 128), (1 << 30, 2000), (0, 128)])]
    assert late_hits(sum(passes, []), "a", 3) > 0.9


def test_streams_spare_the_ssd_and_plain_turns_that_off():
    rows = load("r", stream(), 1000, 0, 6, 64 * KIB)
    rows += load("w", stream(), 1000, 0, 6, 64 * KIB, "Write")
    ours, plain = simulate(rows), simulate(rows, "--plain", "--write-policy", "wb")
    assert ours["total"]["ssd_write_bytes"] < 0.2 * plain["total"]["ssd_write_bytes"]
    assert ours["total"]["hdd_busy_seconds"] < 1.05 * plain["total"]["hdd_busy_seconds"]
    assert plain["total"]["around_blocks"] == plain["total"]["bypassed_blocks"] == 0
    assert client(plain, "r")["ssd_write_bytes"] == 6000 * 64 * KIB


@pytest.mark.parametrize("budget", ["20G", "2560 DWPD"])
def test_the_budget_holds_and_goes_where_it_saves_most(budget):
    rows = load("small", among(MIB), 3000, 0, 20, kind="Write")
    rows += load("large", among(4 * MIB, length=64 * KIB), 1000, 0, 20, 64 * KIB, "Write")
    result = simulate(rows, "--write-budget", budget)
    allowed = (20 if budget == "20G" else 40) * 2**30 * 20 * EPOCH / 86400
    assert 0.9 * allowed < result["total"]["ssd_write_bytes"] <= allowed
    assert client(result, "small")["bypassed_blocks"] < 0.15 * 60000


@pytest.mark.parametrize("budget", ["3", "fast", "-1DWPD", "5%"])
def test_a_budget_that_could_be_misread_is_refused(budget):
    assert "DWPD" in run(CTL, "simulate", f"--write-budget={budget}", "-", status=2).stderr


@pytest.mark.long_simulation
@pytest.mark.parametrize("name, seconds, peer_seconds, peer_bytes", [
    ("msr-web_0.csv", 13818, 413, 0.47e9), ("cloudphysics-sample.csv", 7200, 428, 0.57e9)])
def test_less_disk_time_than_dm_cache_for_its_wear(name, seconds, peer_seconds, peer_bytes):
    total = ctl_json("simulate", "--cache-size", "256M", "--write-budget",
                     int(peer_bytes * 86400 / seconds), shared_trace(name))["total"]
    assert total["hdd_busy_seconds"] < peer_seconds and total["ssd_write_bytes"] <= peer_bytes


def test_live_it_measures_the_disk_reads_around_and_explains(host):
    data = noise(32 * MIB)
    _, slow = host.server("slow", "--filter=delay", "file", host.disk("a", data=data),
                          "delay-read=2ms")
    host.clients["a"], host.policy["epoch"] = {"backing": slow}, "200ms"
    host.start()
    handle, places = host.connect("a"), among(32 * MIB, length=256 * KIB)

    def reads_around():
        start = next(places)
        for offset in random.Random(start).sample(range(start, start + 256 * KIB, 4096), 32):
            assert handle.pread(4096, offset) == data[offset:offset + 4096]
        return host.status("a")["around_blocks"]
    wait_for(reads_around)
    assert host.status("a")["forecast"]["seek_seconds"] != 0.00764
    words = " ".join(host.ctl("explain").stdout.split())
    assert "around it, because the " in words and "Compared with reading nothing more" in words


def test_live_a_log_that_is_flushed_stays_in_the_cache(host):
    host.add("log"), host.add("copy")
    host.device["size"], host.policy["epoch"] = "6M", "200ms"
    host.start()
    log, copy, places = host.connect("log"), host.connect("copy"), itertools.count()

    def copy_goes_around():
        for place in itertools.islice(places, 200):
            for handle in (log, copy):
                handle.pwrite(bytes(4096), place % 8192 * 4096)
            log.flush()
        return host.status("copy")["bypass_bytes"] or host.status("copy")["write_policy"] == "ro"
    wait_for(copy_goes_around)
    assert (host.status("log")["write_policy"], host.status("log")["bypass_bytes"]) == ("wb", 0)
