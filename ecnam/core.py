"""Everything that decides about a call, put together once for SIP, HTTP and the CLI."""

from ecnam.config.settings import Settings
from ecnam.decision import Decider
from ecnam.lookup.build import build_lookup
from ecnam.mcid.recorder import Recorder
from ecnam.metrics import Metrics
from ecnam.services.chain import build_chain
from ecnam.storage.database import Database
from ecnam.storage.names import NameStore
from ecnam.storage.subscribers import SubscriberStore


class Core:
    """Make it on a running event loop, and close it there. It opens no listener."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.metrics = Metrics()
        self.database = Database(settings.data_dir)
        self.names = NameStore(self.database)
        self.subscribers = SubscriberStore(self.database, settings, self.metrics)
        self.lookup = build_lookup(settings, self.names, self.metrics)
        self.decider = Decider(self.lookup, settings.ecnam, self.metrics)
        self.recorder = Recorder(settings, self.subscribers, self.metrics)
        self.chain = build_chain(
            settings, self.subscribers, self.decider, self.recorder, self.metrics
        )

    async def close(self) -> None:
        await self.recorder.close()
        await self.lookup.close()
        self.database.close()
