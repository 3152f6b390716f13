"""A guest that keeps requests in flight, and knows what each sector may hold after a power loss."""
import struct

import nbd

SECTOR = 512
DEPTH = 4


class BrokenPromise(AssertionError):
    pass


class Guest:
    def __init__(self, name, content, rng):
        self.name, self.rng = name, rng
        self.handle, self.version = None, 0
        self.settle(content)

    def settle(self, content):
        """Each sector's history begins with its durable value, as (version, bytes)."""
        self.history = [[(0, content[at:at + SECTOR])] for at in range(0, len(content), SECTOR)]
        self.in_flight, self.unflushed = {}, []

    def make_durable(self, changes):
        for version, sectors in changes:
            for sector in sectors:
                self.history[sector] = [one for one in self.history[sector] if one[0] >= version]

    def submit_flush(self):
        covered = list(self.unflushed)
        self.in_flight[self.handle.aio_flush()] = (range(0), lambda: self.flushed(covered))

    def flushed(self, covered):
        self.make_durable(covered)
        self.unflushed = [change for change in self.unflushed if change not in covered]

    def submit_change(self, sectors, is_zero, is_fua):
        self.version += 1
        change = (self.version, sectors)
        values = [bytes(SECTOR) if is_zero else
                  struct.pack("<8sII", self.name.encode(), sector, self.version) * (SECTOR // 16)
                  for sector in sectors]
        for sector, value in zip(sectors, values):
            self.history[sector].append((self.version, value))
        offset, flags = sectors.start * SECTOR, nbd.CMD_FLAG_FUA * is_fua
        if is_zero:
            cookie = self.handle.aio_zero(len(sectors) * SECTOR, offset, flags=flags)
        else:
            data = nbd.Buffer.from_bytearray(bytearray(b"".join(values)))
            cookie = self.handle.aio_pwrite(data, offset, flags=flags)
        self.in_flight[cookie] = (sectors, lambda: self.make_durable([change]) if is_fua
                                  else self.unflushed.append(change))

    def await_answers(self, most_in_flight=0):
        while len(self.in_flight) > most_in_flight:
            answered = [one for one in self.in_flight if self.handle.aio_command_completed(one)]
            for cookie in answered:
                self.in_flight.pop(cookie)[1]()
            if not answered:
                assert self.handle.poll(60_000), f"{self.name} got no answer"

    def step(self):
        rng = self.rng
        self.await_answers(DEPTH - 1)
        if rng.random() < 0.1:
            self.submit_flush()
            return
        count = rng.choice([1, 3, 8, 8, 8, 24, 128, 400])
        first = rng.randrange(len(self.history) - count) // rng.choice([1, 1, 8])
        first -= first % rng.choice([1, 8, 8])
        sectors = range(first, first + count)
        # Overlapping requests may be carried out in either order.
        if any(other.start < sectors.stop and first < other.stop
               for other, _ in self.in_flight.values()):
            self.await_answers()
        self.submit_change(sectors, is_zero=rng.random() < 0.15, is_fua=rng.random() < 0.15)

    def leave(self):
        self.await_answers()
        self.handle.shutdown()

    def check(self, content):
        for sector, history in enumerate(self.history):
            found = content[sector * SECTOR:(sector + 1) * SECTOR]
            if all(found != value for _, value in history):
                raise BrokenPromise(f"{self.name}: sector {sector} holds {found[:16].hex()}, not "
                                    f"one of the versions {[version for version, _ in history]}")
