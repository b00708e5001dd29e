"""The entry point: run the command, and turn failures into one message and an exit status."""

import logging
import sys
from collections.abc import Sequence
from importlib import import_module

from jobs.cli.arguments import build_parser
from jobs.cli.logs import is_json, start_logging
from jobs.cli.pipes import reader_may_leave
from sections.errors import InputError, RoadcastError

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if "--bbox" in words[:-1]:  # argparse would take a western longitude for a flag
        at = words.index("--bbox")
        words[at : at + 2] = ["=".join(words[at : at + 2])]
    arguments = build_parser().parse_args(words)
    start_logging()
    # Commands are imported only now, so that --help does not wait for NumPy and Dask.
    module, function = arguments.command.split(":")
    status = 0
    try:
        with reader_may_leave(sys.stdout):
            status = int(getattr(import_module(f"jobs.cli.{module}"), function)(arguments) or 0)
            sys.stdout.flush()
    except (RoadcastError, OSError) as error:
        if is_json():
            logging.getLogger(__name__).error("%s", error, extra={"event": "command_failed"})
        else:
            print(f"roadcast: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return status
