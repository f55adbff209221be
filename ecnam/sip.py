"""The SIP server: the stack, its sockets and the services, joined according to the settings."""

import asyncio
import os
import secrets
import tempfile
from collections.abc import Sequence
from pathlib import Path

from ecnam.config.settings import SipSettings
from ecnam.core import Core
from ecnam.errors import UserError
from ecnam.sip_metrics import SipCollector
from sip_glue.endpoint import Endpoint
from sip_glue.options import Options
from sip_glue.resolver import Resolver
from sip_glue.sockets import BindError, SocketNetwork
from sip_glue.stack import Stack
from sip_glue.timing import Timing

SECRET_FILE = "sip.secret"
SECRET_BYTES = 32
_DRAIN_POLL_S = 0.05


def stack_options(sip: SipSettings, secret: bytes) -> Options:
    return Options(
        trusted=sip.trusted,
        trust_domain=sip.trusted if sip.trust_domain is None else sip.trust_domain,
        next_hop=sip.next_hop,
        record_route=sip.record_route,
        udp_mtu=sip.udp_mtu,
        timing=Timing(t1=sip.t1_ms / 1000, c=sip.timer_c_s),
        dialog_timeout=sip.dialog_timeout_s,
        max_transactions=sip.max_transactions,
        max_dialogs=sip.max_dialogs,
        secret=secret,
    )


def load_secret(data_dir: Path) -> bytes:
    """Return the key by which we know our own dialogs after a restart. The first start makes it."""
    path = data_dir / SECRET_FILE
    try:
        if not path.exists():
            with tempfile.NamedTemporaryFile(dir=data_dir, delete=False) as draft:
                draft.write(secrets.token_bytes(SECRET_BYTES))
                draft.flush()
                os.fsync(draft.fileno())
            Path(draft.name).replace(path)
        secret = path.read_bytes()
    except OSError as error:
        raise UserError(f"Cannot use {path}: {error.strerror}") from error
    if len(secret) != SECRET_BYTES:
        raise UserError(f"{path} is damaged. Delete it, and a new one will be made.")
    return secret


class SipServer:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._running: tuple[Stack, SocketNetwork] | None = None

    @property
    def listeners(self) -> Sequence[Endpoint]:
        return self._running[1].listeners if self._running else ()

    async def start(self) -> None:
        core, loop = self._core, asyncio.get_running_loop()
        sip = core.settings.sip
        options = stack_options(sip, load_secret(core.settings.data_dir))
        resolver = Resolver(loop, sip.dns_servers)
        try:
            network = SocketNetwork(
                sip.listen, resolver, advertise=sip.advertise, aliases=sip.aliases
            )
        except BindError as error:
            raise UserError(f"SIP {error}. Free the address, or change sip.listen.") from error
        stack = Stack(options, network, loop, core.chain.serve)
        await network.start(
            stack, max_connections=sip.max_connections, is_trusted=stack.trust.may_send
        )
        self._running = stack, network
        core.metrics.registry.register(SipCollector(stack, network))

    async def drain(self, seconds: float) -> None:
        """Wait until every request in hand has its final response, but no longer than this."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + seconds
        if self._running:
            self._running[0].wind_down()
        while self._running and loop.time() < deadline:
            stack = self._running[0]
            if not (stack.transactions.requests_in_hand or stack.undecided):
                return
            await asyncio.sleep(_DRAIN_POLL_S)

    async def close(self) -> None:
        if self._running:
            (stack, network), self._running = self._running, None
            await stack.close()
            await network.close()
