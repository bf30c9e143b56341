"""The command line: its commands, their flags, the parsing of their text, and what they print."""

from epitune.cli.commands import app, main

__all__ = ["app", "main"]
