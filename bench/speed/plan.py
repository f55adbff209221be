"""How long and how large each measure is."""

from dataclasses import dataclass


@dataclass(kw_only=True)
class Plan:
    rounds: int = 3
    cpu_rate: int = 1000
    b2bua_rate: int = 500
    round_s: int = 5
    search_s: int = 3
    search_step: float = 1.05  # The search ends when a good and a bad rate are this near.
    confirm_s: int = 40  # Longer than 64*T1, so that transactions expire as fast as they come.
    delay_s: int = 15
    directory_sizes: tuple[int, int] = (1_000_000, 10_000_000)
    lookups: int = 10_000
    dialogs: int = 50_000
    dialog_rate: int = 250
    known_rate: int | None = None  # ecnam's highest, once it is found or given.


FULL = Plan()
QUICK = Plan(
    rounds=1,
    round_s=2,
    search_s=2,
    search_step=1.25,
    confirm_s=0,
    delay_s=3,
    directory_sizes=(30_000, 300_000),
    lookups=2000,
    dialogs=3000,
)
