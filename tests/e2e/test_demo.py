"""The demo that scripts/run shows."""
import os
import re
import runpy

from harness import BUILD, ROOT, run

DEMO = ROOT / "scripts/demo.py"


def test_the_demo_measures_both_guests_and_survives_its_kill(tmp_path_factory):
    folder = tmp_path_factory.mktemp("d")
    shown = run("/usr/bin/python3", DEMO, BUILD, 2, env={**os.environ, "TMPDIR": str(folder)},
                timeout=200).stdout
    assert "the default policy, auto." in shown
    assert len(set(re.findall(r"web has +(\S+) MiB and db has +(\S+) MiB", shown))) > 1
    assert re.findall(r"(\w+) made \d+ requests a second, against \d+", shown) == ["web", "db"] * 2
    assert re.search(r"read back all [1-9]\d* places", shown) and "nothing was lost" in shown
    assert not list(folder.iterdir())


def test_the_demo_notices_a_lost_write(tmp_path):
    demo = runpy.run_path(str(DEMO))
    guest = demo["Guest"]("db")
    socket = tmp_path / "db.sock"
    with demo["running"](tmp_path / "log", "nbdkit", "-f", "-U", socket, "memory", "1M"):
        with demo["connected"](socket) as disk:
            while guest.answered_writes < 20:
                guest.request(disk, 1)
            assert guest.count_missing(tmp_path) == 0
            offset = next(iter(guest.contents))
            disk.pwrite(b"x" * 512, offset + 1024)
        assert guest.count_missing(tmp_path) == 1
