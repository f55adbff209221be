"""Ties a request that we received to the one that we send for it."""

from abc import abstractmethod

from mypy_extensions import mypyc_attr

from sip_glue.delivery import Delivery
from sip_glue.hooks import CALLEE, CALLER, Passage, Side, Watcher, add_warning
from sip_glue.message import Message, Request, Response
from sip_glue.outbound import Outbound
from sip_glue.server_transaction import ServerTransaction


def answer(
    outbound: Outbound, transaction: ServerTransaction, status: int, warning: str = ""
) -> None:
    """Give a final response of our own."""
    response = transaction.request.make_response(status, tag=outbound.router.new_tag())
    if warning:
        add_warning(response, warning)
    transaction.respond(response)


def without_bypass(status: int) -> int:
    """On our 408 or 5xx an S-CSCF would send the call on without us, and so without privacy."""
    return 480 if status == 408 or status >= 500 else status


def show(watchers: list[Watcher], sender: Side, received: Message, outgoing: Message) -> None:
    if watchers:
        passage = Passage(sender, received, outgoing)
        for watcher in watchers:
            watcher.on_message(passage)


@mypyc_attr(allow_interpreted_subclasses=True)
class Relay(Delivery):
    __slots__ = ("sender", "transaction", "watchers")

    def __init__(
        self,
        outbound: Outbound,
        request: Request,
        transaction: ServerTransaction,
        watchers: list[Watcher],
        sender: Side,
    ) -> None:
        super().__init__(outbound, request)
        self.transaction, self.watchers, self.sender = transaction, watchers, sender
        if request.method == "INVITE":
            transaction.on_cancel = self._on_cancel

    @abstractmethod
    def translate(self, response: Response) -> Response | None:
        """Return the response as the sender of the request must see it, or None to drop it."""

    def deliver(self, response: Response) -> None:
        if response.status < 200 and self.request.method != "INVITE":
            return  # RFC 4320 §4.1.
        if outgoing := self.translate(response):
            if self.watchers:
                responder = CALLEE if self.sender is CALLER else CALLER
                show(self.watchers, responder, response, outgoing)
            self.outbound.trust.screen_outgoing(outgoing, self.transaction.flow.remote.host)
            self.pass_back(outgoing)

    def pass_back(self, response: Response) -> None:
        self.transaction.respond(response)

    def fail(self, status: int, why: str) -> None:
        answer(self.outbound, self.transaction, status, why)

    def _on_cancel(self, cancel: Request) -> None:
        edited = cancel.copy()
        show(self.watchers, self.sender, cancel, edited)
        self.cancel(edited.get_all("Reason"))
