"""The `plejax` command: the only layer that prints."""

from plejax.cli.commands import main

__all__ = ["main"]
