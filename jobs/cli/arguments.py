"""The former home of `build_parser`, until its importers follow it."""

from jobs.cli.main import build_parser

__all__ = ["build_parser"]
