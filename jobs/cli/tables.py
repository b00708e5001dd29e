"""The former home of `say_tables`, until its importers follow it."""

from jobs.cli.terminal import say_tables

__all__ = ["say_tables"]
