"""The `[[sources]]` tables."""

from ecnam.config.section import Section


class SourceSettings(Section):
    name: str
    type: str


Sources = tuple[SourceSettings, ...]
DEFAULT_SOURCES: Sources = (SourceSettings(name="local", type="directory"),)
