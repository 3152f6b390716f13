"""What the caches in tests/stored hold, for the script that makes them and the tests."""
from harness import KIB, MIB, ROOT, Host

FOLDER = ROOT / "tests/stored"
VERSIONS = ["0.1.0", "format-2"]
KINDS = ["server", "file"]
ENDINGS = ["clean", "dirty", "killed"]
DISK_BYTES = MIB
# A server is known by its URI, so that must be the same in every directory.
URI = "nbd+unix:///?socket=store.sock"
# Offsets and lengths: whole blocks, a part of one, an overwrite and the end of the disk.
WRITES = [(0, 64 * KIB), (300 * KIB + 512, 1024), (16 * KIB, 8 * KIB), (MIB - 4 * KIB, 4 * KIB)]
READ_OFFSET, READ_BYTES = 512 * KIB, 128 * KIB


def sectors(label: str, offset: int, length: int) -> bytes:
    """Every sector differs from every other, and yet they compress well."""
    return b"".join(f"{label} at {at}".encode().ljust(512, b".")
                    for at in range(offset, offset + length, 512))


def disk_before() -> bytes:
    return sectors("old", 0, DISK_BYTES)


def writes() -> list[tuple[bytes, int]]:
    return [(sectors(f"write {number}", offset, length), offset)
            for number, (offset, length) in enumerate(WRITES)]


def disk_after() -> bytes:
    disk = bytearray(disk_before())
    for data, offset in writes():
        disk[offset:offset + len(data)] = data
    return bytes(disk)


def client(kind: str) -> dict[str, object]:
    return {"write_policy": "wb", **({"backing": URI, "exclusive": True} if kind != "file"
                                     else {"backing": "disks/a.raw"})}


def set_devices(host: Host, kind: str) -> None:
    host.device["size"] = "4M"
    if kind == "mirror":
        host.more_devices, host.cache["mirror"] = [{"path": "second.img", "size": "4M"}], True
