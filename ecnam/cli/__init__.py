"""The `ecnam` command. Each command imports what it needs as it runs, so `--help` is quick."""

from ecnam.cli.app import main

__all__ = ["main"]
