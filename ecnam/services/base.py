"""What our services add to the hook interface."""

from typing import ClassVar

from mypy_extensions import mypyc_attr

from ecnam.services.session import Case, Session
from sip_glue.hooks import Service


@mypyc_attr(allow_interpreted_subclasses=True)
class IdentityService(Service[Session]):
    cases: ClassVar[tuple[Case, ...]]  # The session cases in which it runs.
    # An emergency centre must get the call, at once and with all that the caller sent.
    in_emergency: ClassVar[bool] = False
    # If it fails, the call goes on without it. Otherwise the call is refused, lest it leak.
    dispensable: ClassVar[bool] = False
