"""The account of one file: what was kept, what was not and why, and what was assumed."""

from collections import Counter
from dataclasses import dataclass, field

import polars as pl

from sections.arrays import Bools
from sections.errors import InputError
from sections.wording import printable

_EXAMPLES = 3
OFF_ROAD = "on no road"


@dataclass
class Rejection:
    """The rows or values that were lost for one cause."""

    count: int = 0
    examples: list[tuple[int, str]] = field(default_factory=list)
    """The first few, as a row number and the offending value."""
    cure: str = ""

    def __str__(self) -> str:
        return ", ".join(f'row {row} "{value}"' for row, value in self.examples)


@dataclass(frozen=True, eq=False)
class Extent:
    """The slots and detectors that a file's readings cover."""

    first_slot: int
    stop_slot: int
    detectors: Bools
    measured_slots: int

    def __or__(self, other: "Extent") -> "Extent":
        return Extent(
            min(self.first_slot, other.first_slot),
            max(self.stop_slot, other.stop_slot),
            self.detectors | other.detectors,
            self.measured_slots + other.measured_slots,
        )

    @property
    def missing_share(self) -> float:
        """The share of its detectors' intervals, over its span, without a reading.

        A duplicate reading counts twice.
        """
        expected = int(self.detectors.sum()) * (self.stop_slot - self.first_slot)
        return max(1 - self.measured_slots / expected, 0)


@dataclass
class ReadReport:
    """The account of reading one file.

    Every row that is not blank is kept, empty, rejected, outside the network or `left_out`.
    """

    rows: int = 0
    rows_empty: int = 0
    rows_rejected: int = 0
    rows_outside: int = 0
    rejected: dict[str, Rejection] = field(default_factory=dict)
    """By cause: whole rows, and single values dropped from rows that may have been kept."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    extent: Extent | None = None
    left_out: Counter[str] = field(default_factory=Counter)
    """The sound rows of closures and incidents that were not kept, by the words that say why."""
    off_road: str | None = None
    """How many closures and incidents fall on no road, and why the first few do."""

    @property
    def rows_kept(self) -> int:
        lost = self.rows_empty + self.rows_rejected + self.rows_outside + self.left_out.total()
        return max(self.rows - lost, 0)

    def leave_out(self, why: str, count: int = 1) -> None:
        """Count sound rows that are not kept. `why` follows their number, as in "3 cancelled"."""
        self.left_out[why] += count

    def reject(self, cause: str, rows: pl.DataFrame, cure: str = "") -> None:
        """Count whole rows as lost. `rows` has the column `row` and one more, the offending value."""
        self.rows_rejected += rows.height
        self.drop_values(cause, rows, cure)

    def reject_uncounted(self, cause: str, rows: pl.DataFrame, cure: str) -> None:
        """Reject rows that have not been added to `rows` yet, and add them."""
        self.rows += rows.height
        self.reject(cause, rows, cure)

    def drop_values(self, cause: str, rows: pl.DataFrame, cure: str = "") -> None:
        """Record values that were dropped from rows that stay. The arguments are those of `reject`."""
        if rows.is_empty():
            return
        rejection = self.rejected.setdefault(cause, Rejection(cure=cure))
        rejection.count += rows.height
        first = rows.head(_EXAMPLES)
        values = [printable(value) for value in first.drop("row").to_series().cast(pl.String, strict=False)]
        rejection.examples = sorted([*rejection.examples, *zip(first["row"], values, strict=True)])[
            :_EXAMPLES
        ]

    def note(self, text: str) -> None:
        """Record an assumption or a remark for the user, once."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """Record, once, something that was accepted but is probably a mistake. Name the cause and the cure."""
        if text not in self.warnings:
            self.warnings.append(text)

    def require_all_rows(self, file_name: str) -> None:
        """Raise `InputError` if anything was rejected, for a table that is taken whole or not at all."""
        for cause, rejection in self.rejected.items():
            raise InputError(f"{file_name}, {rejection}: {cause}. {rejection.cure}")

    def require_usable_rows(self, file_name: str) -> None:
        """Raise `InputError` if every row was lost: such a file was misunderstood, which is worse than having bad
        rows.
        """
        if self.rows_rejected and not self.rows_kept:
            cause, rejection = max(self.rejected.items(), key=lambda item: item[1].count)
            raise InputError(f"{file_name}, {rejection}: {cause}, and no row can be used. {rejection.cure}")
