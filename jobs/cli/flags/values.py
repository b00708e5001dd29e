"""The values that flags take."""

from argparse import ArgumentTypeError
from collections.abc import Callable
from datetime import date

_LARGEST = 10**9


def whole_number(least: int, most: int = _LARGEST) -> Callable[[str], int]:
    def parsed(text: str) -> int:
        if not text.strip().isdecimal() or not least <= int(text) <= most:
            raise ArgumentTypeError(f'"{text}" is not a whole number from {least} to {most:,}.')
        return int(text)

    return parsed


def amount(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = -1
    if not 0 <= number <= _LARGEST:
        raise ArgumentTypeError(f'"{text}" is not a number from 0 to {_LARGEST:,}. Write it like 0.5.')
    return number


def positive(text: str) -> float:
    if not (number := amount(text)):
        raise ArgumentTypeError(f'"{text}" is not a number above 0.')
    return number


def local_date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f'"{text}" is not a date. Write it like 2024-05-31.') from None


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]
