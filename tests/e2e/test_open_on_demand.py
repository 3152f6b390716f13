"""A client that leaves its disk alone until something needs it."""
import nbd
import pytest

from harness import CTL, DAEMON, MIB, noise, run, wait_for

DATA = noise(8192)


def start(host):
    host.policy["epoch"] = "1h"  # so that it wakes nothing that was forgotten
    host.write_config()
    host.launch(DAEMON, "-c", host.config)
    wait_for(lambda: host.socket("web").exists() and "the cache:" in host.log)


@pytest.fixture
def image(host, request):
    path = host.add("web", data=DATA, open_on_demand=True, write_policy="wb",
                    release_after="never", frontend=getattr(request, "param", "nbdkit"))
    start(host)
    return path


def test_another_program_has_the_image_until_the_first_connection(host, image):
    other = host.spawn("qemu-nbd", "-f", "raw", "-t", "-k", host.folder / "other.sock",
                       "--pid-file", host.folder / "other.pid", image)
    wait_for((host.folder / "other.pid").exists)
    writer = host.connect(uri=f"nbd+unix:///?socket={host.folder}/other.sock")
    writer.pwrite(b"newer", 0)
    writer.shutdown()
    host.ctl("restart")
    host.reload()
    assert host.status("web")["state"] == "waiting"
    with pytest.raises(nbd.Error):
        host.connect("web")
    assert str(image) in host.ctl("resize", "web", "+1M", status=1).stderr
    other.terminate()
    other.wait()
    assert host.read("web", 5) == b"newer"
    assert host.status("web")["state"] == "online"


def test_commands_open_it(host, image):
    host.ctl("freeze", "web", "--", "cp", image, host.folder / "copy")
    assert (host.folder / "copy").read_bytes().startswith(DATA)
    host.stop()
    start(host)
    assert host.status("web")["state"] == "waiting"
    host.ctl("drain", "web")
    host.ctl("release", "web")
    host.ctl("resize", "web", "+1M")
    assert image.stat().st_size == 33 * MIB


def test_dirty_data_opens_it_at_once(host, image):
    host.write("web", b"dirty" * 1024)
    host.stop("--keep-dirty")
    host.start()
    run("qemu-io", "-f", "raw", "-c", "read 0 512", image, status=1)
    host.stop()
    assert image.read_bytes().startswith(b"dirty")


@pytest.mark.parametrize("image", ["nbdkit", "direct"], indirect=True)
def test_a_guest_with_no_dirty_data_outlives_the_daemon(host, image):
    guest = host.connect("web")
    host.ctl("restart")
    assert guest.pread(len(DATA), 0) == DATA
    if host.clients["web"]["frontend"] == "nbdkit":
        host.kill()
        start(host)
        assert guest.pread(len(DATA), 0) == DATA


def test_it_can_be_added_to_a_running_daemon(host, image):
    run(CTL, "-c", host.config, "add", "db", host.disk("db", data=DATA), "--open-on-demand",
        timeout=60)
    assert host.status("db")["state"] == "waiting"
    assert host.read("db", len(DATA)) == DATA
