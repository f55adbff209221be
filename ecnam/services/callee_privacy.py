"""Remembers which forks of a call asked for privacy. TIP and TIR both need to know."""

from ecnam.services.privacy import is_restricted
from sip_glue.bridge import MAX_FORKS
from sip_glue.message import Message, Request


class Wishes:
    """A wish holds for the fork's later messages, until that fork says otherwise."""

    __slots__ = ("_by_tag", "_default")

    def __init__(self, *, default: bool) -> None:
        self._default = default
        self._by_tag: dict[str | None, bool] = {}

    def is_restricted(self, message: Message, privacy: frozenset[str]) -> bool:
        """Judge a message that the callee sent, given its Privacy values."""
        tag = message.from_.tag if isinstance(message, Request) else message.to.tag
        if is_restricted(privacy) or "none" in privacy:
            if tag in self._by_tag or len(self._by_tag) < MAX_FORKS:
                self._by_tag[tag] = is_restricted(privacy)
            else:
                self._default = True
            return is_restricted(privacy)
        return self._by_tag.get(tag, self._default)
