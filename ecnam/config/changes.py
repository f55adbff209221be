"""What differs between two readings of the configuration, and whether a reload can apply it."""

from collections.abc import Iterator

from ecnam.config.section import Section
from ecnam.config.settings import Settings

# Sockets, stores and tables are built on these, with calls and records in them.
NEED_RESTART = frozenset(
    {"region", "data_dir", "workers", "database", "redis"}
    | {"sip.listen", "sip.mode", "sip.advertise", "sip.aliases", "sip.dns_servers", "sip.tls"}
    | {"sip.t1_ms", "sip.timer_c_s", "sip.dialog_timeout_s", "sip.max_connections"}
    | {"http.listen", "http.tls", "xcap", "xcap.listen", "xcap.tls"}
    | {"analytics.window_hours", "analytics.max_callers"}
)


def changed_keys(old: Settings, new: Settings) -> Iterator[str]:
    """Yield keys such as `sip.trusted`. A table that comes or goes is named as a whole."""
    for name in Settings.model_fields:  # Going through `old` would give its cached values too.
        before, after = getattr(old, name), getattr(new, name)
        if isinstance(before, Section) and isinstance(after, Section):
            yield from (f"{name}.{key}" for key, value in before if value != getattr(after, key))
        elif before != after:
            yield name
