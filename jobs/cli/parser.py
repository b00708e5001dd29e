"""What argparse lacks: commands with typed handlers, and suggestions for a mistyped flag or command."""

from argparse import SUPPRESS, ArgumentParser
from collections.abc import Callable, Collection, Iterable
from difflib import get_close_matches
from typing import Any, NoReturn, Protocol, TypeVar

_SETTINGS_FLAGS = {
    "--home": ("FOLDER", "the home folder (default ./roadcast-data)"),
    "--database-url": ("URL", "a PostgreSQL server (default: an embedded one in the home folder)"),
    "--store-url": (
        "URL",
        "a folder or s3://bucket/prefix for the history (default: zarr/ in the home folder)",
    ),
    "--scheduler": ("ADDRESS", "a Dask scheduler (default: a cluster on this machine)"),
    "--workers": ("N", "workers of the cluster on this machine (default: one for each core, up to 8)"),
}


class Arguments(Protocol):
    """A command's parsed flags: argparse's namespace, seen through a protocol that names the attributes.

    Each handler extends this with what it reads, and a test checks that against the handler's flags. A flag that
    is named like a setting needs no attribute, because `load_settings` finds it in `vars(arguments)`.
    """


_Arguments = TypeVar("_Arguments", bound=Arguments)


class CommandParser(ArgumentParser):
    """A parser that answers a mistake with its own command's usage and, if it can, with a suggestion."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.subcommands: dict[str, CommandParser] = {}
        self._words: list[str] = []

    def parse_known_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:
        """Refuse unknown words here. argparse would leave them to the top parser, and so show its usage."""
        if args is not None:
            args = self._words = list(args)
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return parsed, unknown

    def error(self, message: str) -> NoReturn:
        """Exit with status 2. A typo is reported in place of its effects, such as a missing required flag."""
        super().error(self._describe_typo() or message)

    def _describe_typo(self) -> str | None:
        """Return a message about the first unknown flag or command that resembles a known one."""
        flags, words = self._option_string_actions, iter(self._words)
        for word in words:
            name = word.partition("=")[0]
            if word == "--":  # only positional arguments follow
                break
            if name in flags:
                if flags[name].nargs is None and word == name:
                    next(words, None)  # the flag's value
            elif word.startswith("-") and " " not in name:
                if closest := _closest(name.lstrip("-"), [flag[2:] for flag in flags if flag[1] == "-"]):
                    return f"there is no flag {name}; did you mean --{closest}?"
            elif self.subcommands:  # the later words belong to the command's own parser
                return None if word in self.subcommands else self._describe_unknown_command(word)
        return None

    def _describe_unknown_command(self, word: str) -> str | None:
        """Suggest a command of this parser or of a group below it, such as "demand assign" for "assign"."""
        nested = {
            name: f"{group} {name}"
            for group, parser in self.subcommands.items()
            for name in parser.subcommands
        }
        full_names = nested | {name: name for name in self.subcommands}
        closest = _closest(word, full_names)
        return closest and f'there is no command "{word}"; did you mean {full_names[closest]}?'


class Commands:
    """The commands below `roadcast`, or below a group such as `roadcast demand`."""

    def __init__(self, parent: CommandParser) -> None:
        self._parent = parent
        self._subparsers = parent.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(self, name: str, handler: Callable[[_Arguments], int | None], summary: str) -> ArgumentParser:
        """Add a command, and return the parser for its flags. A handler that returns None has succeeded."""
        parser = self._add_parser(name, summary)
        parser.set_defaults(handler=handler)
        return parser

    def add_group(self, name: str, summary: str) -> "Commands":
        """Add a word that further commands follow."""
        return Commands(self._add_parser(name, summary))

    def _add_parser(self, name: str, summary: str) -> CommandParser:
        parser = self._parent.subcommands[name] = self._subparsers.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
        )
        add_settings_flags(parser)
        return parser


def add_settings_flags(parser: ArgumentParser) -> None:
    """Add the flags that may stand before or after any command."""
    group = parser.add_argument_group("settings (also ROADCAST_* variables and keys of roadcast.toml)")
    for flag, (metavar, about) in _SETTINGS_FLAGS.items():
        # A default would overwrite the value that was given before the command.
        group.add_argument(flag, metavar=metavar, help=about, default=SUPPRESS)


def _closest(typed: str, known: Collection[str]) -> str | None:
    """Return the known name that starts with what was typed, or else the most similar, if any is similar."""
    typed = typed.lower()
    completions = [name for name in known if len(typed) > 1 and name.startswith(typed)]
    return next(iter(sorted(completions, key=len) or get_close_matches(typed, known, n=1)), None)
