"""The `plejax` command: the only layer that reads files, writes files or prints."""

from plejax.cli.commands import main

__all__ = ["main"]
