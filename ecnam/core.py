"""Everything that decides about a call, put together once for SIP, HTTP and the CLI."""

import time
from collections.abc import Callable, Coroutine
from typing import Any

from ecnam.analytics.assessor import Assessor
from ecnam.cluster.peers import Peers
from ecnam.config.settings import Settings
from ecnam.decision import Decider
from ecnam.lookup.build import build_lookup
from ecnam.mcid.recorder import Recorder
from ecnam.metrics import Metrics
from ecnam.services.chain import build_chain
from ecnam.storage.lists import ListStore
from ecnam.storage.names import NameStore
from ecnam.storage.opening import open_database
from ecnam.storage.reports import ReportStore
from ecnam.storage.secret import SipSecret
from ecnam.storage.spending import SpendingStore
from ecnam.storage.subscribers import SubscriberStore
from sip_glue.hooks import Call


class Core:
    """Make it on a running event loop, and close it there. It opens no listener."""

    def __init__(self, settings: Settings, *, clock: Callable[[], float] = time.time) -> None:
        self.settings = settings
        self.metrics = Metrics()
        self.peers = peers = Peers()
        self.database = open_database(settings, self.metrics)
        self._secret = SipSecret(settings.data_dir, self.database)
        self.names = NameStore(self.database)
        self.lists = ListStore(self.database)
        self.subscribers = SubscriberStore(self.database, settings, self.metrics)
        self.lookup = build_lookup(
            settings,
            self.names,
            self.metrics,
            clock=clock,
            spending=SpendingStore(self.database),
            peers=peers,
        )
        reports = ReportStore(self.database)
        self.assessor = Assessor(settings, self.lists, reports, self.metrics, clock, peers=peers)
        self.decider = Decider(self.lookup, self.assessor, settings, self.metrics)
        self.recorder = Recorder(settings, self.subscribers, self.metrics, self.database)
        self.chain = build_chain(
            settings,
            self.subscribers,
            self.decider,
            self.assessor,
            self.recorder,
            self.metrics,
            peers,
        )

    def serve_call(self, call: Call) -> Coroutine[Any, Any, None]:
        self.database.begin_call(self.settings.lookup.deadline_ms / 1000)
        return self.chain.serve(call)

    async def sip_secret(self) -> bytes:
        return await self._secret.get()

    async def close(self) -> None:
        self._secret.close()
        await self.recorder.close()
        await self.lookup.close()
        await self.peers.close()
        self.database.close()
