"""A store of dialogs on the fake clock, which a test can break."""

import asyncio

from sip_glue.dialog_store import StoreError


class MemoryStore:
    def __init__(self, clock):
        self._clock, self._rows = clock, {}
        self.reads, self.batches = 0, []
        self.broken = self.emptied = False
        self.answering = asyncio.Event()  # While it is clear, the store hangs.
        self.answering.set()

    @property
    def contents(self):
        now = self._clock.now
        rows = self._rows.items()
        return {key: row._replace(ttl=ends - now) for key, (row, ends) in rows if ends > now}

    def put(self, key, saved):
        self._rows[key] = (saved, self._clock.now + saved.ttl)

    def empty(self):
        self._rows, self.emptied = {}, True

    async def read(self, key):
        self.reads += 1
        await self._respond()
        return self.contents.get(key)

    async def write(self, changes):
        await self._respond()
        self.batches += [changes] * bool(changes)
        for key, saved in changes.items():
            if saved is None:
                self._rows.pop(key, None)
            elif key not in self._rows or self._rows[key][0].revision <= saved.revision:
                self.put(key, saved)
        emptied, self.emptied = self.emptied, False
        return not emptied

    async def _respond(self):
        await self.answering.wait()
        if self.broken:
            raise StoreError("broken by the test")
