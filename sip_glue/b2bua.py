"""The table of anchored calls, and the requests that name one from outside its dialog."""

from sip_glue.bridge import Bridge
from sip_glue.dialog import Dialog
from sip_glue.hooks import Call, Passage, Side, Watcher
from sip_glue.leg import Leg
from sip_glue.message import Request
from sip_glue.outbound import Outbound
from sip_glue.relay import answer, show
from sip_glue.server_transaction import ServerTransaction
from sip_glue.syntax import parse_params, without_params
from sip_glue.uri import Uri

# RFC 3891, RFC 3911 and RFC 4538, each with its names for the recipient's tag and the other.
_DIALOG_REFERENCES = {
    "Replaces": ("to-tag", "from-tag"),
    "Join": ("to-tag", "from-tag"),
    "Target-Dialog": ("local-tag", "remote-tag"),
}


class B2bua:
    def __init__(self, outbound: Outbound) -> None:
        self._outbound = outbound
        self._bridges: dict[str, Bridge] = {}

    def __len__(self) -> int:
        return len(self._bridges)

    @property
    def is_full(self) -> bool:
        return len(self._bridges) >= self._outbound.options.max_dialogs

    def open(self, call: Call, transaction: ServerTransaction, default: Uri | None) -> None:
        if self.is_full:
            self._outbound.around.stats.refused["overloaded"] += 1
            # Not a 503, on which an S-CSCF would go on without the service that needed us.
            answer(self._outbound, transaction, 480, "too many calls")
        else:
            Bridge(self._outbound, self._bridges, call, transaction).start(default)

    def release_held_byes(self) -> None:
        for bridge in list(self._bridges.values()):
            for dialog in list(bridge.dialogs.values()):
                dialog.release_bye()

    def knows(self, tag: str) -> bool:
        return self._bridge(tag) is not None

    def receive(self, request: Request, tag: str, transaction: ServerTransaction | None) -> None:
        """Take a request whose To tag is ours. An ACK has no transaction."""
        bridge = self._bridge(tag)
        if bridge and (found := bridge.find(request, tag)):
            dialog, sender = found
            if transaction:
                dialog.receive(sender, transaction)
            else:
                dialog.receive_ack(request, sender)
        elif transaction:
            early = bridge.early if bridge else None
            if early and (early.leg.local_tag, early.leg.call_id) == (tag, request.call_id):
                early.receive(transaction)
            else:
                answer(self._outbound, transaction, 481)

    def follow_references(self, call: Call) -> bool:
        """Carry a transfer across: what names one leg of ours is made to name the other.

        Return True if the request was sent to our Contact, and now has the far party's address.
        """
        request, uri = call.request, Uri.parse(call.request.uri)
        # With a Route left it comes back later. Until then it must not learn who is behind us.
        to_our_contact = self._outbound.router.is_own_tag(uri.user) and "Route" not in request
        found = self._dialog_of_contact(uri.user) if to_our_contact else None
        redirected = found is not None
        for name in _DIALOG_REFERENCES:
            named = self._referenced(request, name) if name in request else None
            if named and (named == found if redirected else not _far_caller_is_hidden(*named)):
                found = named
                _translate(request, name, named[0].leg(named[1].other))
        if found is None:
            return False
        dialog, near = found
        # The new call reaches the far party, who must stay as hidden as in the old one.
        call.watch(_Inherited(dialog, near.other))
        call.anchor()
        if redirected:
            far = dialog.leg(near.other)
            request.uri = far.target
            request.set_all("Route", list(far.route_set))
        return redirected

    def _referenced(self, request: Request, name: str) -> tuple[Dialog, Side] | None:
        call_id, _, params_text = (request.get(name) or "").partition(";")
        ours, theirs = map(parse_params(params_text).get, _DIALOG_REFERENCES[name])
        bridge = self._bridge(ours or "")
        return bridge.match(call_id.strip(), ours or "", theirs) if bridge else None

    def _dialog_of_contact(self, tag: str) -> tuple[Dialog, Side] | None:
        bridge = self._bridge(tag)
        dialogs = bridge.dialogs.values() if bridge else ()
        for dialog in sorted(dialogs, key=lambda dialog: not dialog.confirmed):
            for side in Side:
                if not dialog.ended and dialog.leg(side).local_tag == tag:
                    return dialog, side
        return None

    def _bridge(self, tag: str) -> Bridge | None:
        return self._bridges.get(tag.partition(".")[0])


def _far_caller_is_hidden(dialog: Dialog, near: Side) -> bool:
    """If so, that leg's Call-ID and tag, which the caller chose, go to the caller alone."""
    return near is Side.CALLEE and any(w.hides is Side.CALLER for w in dialog.watchers)


def _translate(request: Request, name: str, far: Leg) -> None:
    recipient, other = _DIALOG_REFERENCES[name]
    flags = without_params((request.get(name) or "").partition(";")[2], recipient, other)
    request.set(name, f"{far.call_id};{recipient}={far.remote_tag};{other}={far.local_tag}{flags}")


class _Inherited(Watcher):
    """Shows what a new call's callee sends to the watchers of the call that it was in before."""

    __slots__ = ("_side", "_watchers")
    hides = Side.CALLEE

    def __init__(self, dialog: Dialog, side: Side) -> None:
        self._watchers = [watcher for watcher in dialog.watchers if watcher.hides is side]
        self._side = side

    def on_message(self, passage: Passage) -> None:
        if passage.sender is Side.CALLEE:
            show(self._watchers, self._side, passage.received, passage.outgoing)
