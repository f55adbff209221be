"""A subscriber's settings. The defaults also serve anyone who is not provisioned."""

from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

MAX_ALIASES = 100

Mode = Literal["off", "temporary", "permanent"]
Default = Literal["restricted", "not-restricted"]


class _Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Presentation(_Model):
    """OIP or TIP. The override category sees identities that were restricted."""

    active: bool = True
    override: bool = False


class _Restriction(_Model):
    mode: Mode = "temporary"
    default: Default = "not-restricted"

    @property
    def restricts_by_default(self) -> bool:
        """Whether a message that says nothing of privacy is restricted."""
        return self.mode == "permanent" or (self.mode, self.default) == ("temporary", "restricted")


class Tir(_Restriction):
    pass


class Oir(_Restriction):
    restriction: Literal["id", "header"] = "id"


class Mcid(_Model):
    mode: Mode = "off"


class Subscriber(_Model):
    aliases: tuple[str, ...] = Field(default=(), max_length=MAX_ALIASES)
    ecnam: bool = True
    acr: bool = False
    oip: Presentation = Presentation()
    tip: Presentation = Presentation()
    oir: Oir = Oir()
    tir: Tir = Tir()
    mcid: Mcid = Mcid()
    # The "no screening" special arrangement (TS 24.607 §4.3.1.1). Shown only where it exists.
    no_screening: bool = Field(default=False, exclude_if=lambda arranged: not arranged)


class Profile(NamedTuple):
    """The served user of one call."""

    identity: str | None  # The key under which the user is provisioned; None if not.
    settings: Subscriber
    known: bool = True  # False: the settings could not be read, and these are a safe stand-in.
