"""`--columns`: the user's own headings under their plain names."""

from collections.abc import Mapping, Sequence

from sections.errors import InputError
from storage.formats.tables.columns import KNOWN, column_name, columns_of, complete_tables


def pairs_of(given: Mapping[str, str]) -> dict[str, str]:
    """For each plain column its heading, as the user spelled it. A pair may be the other way round."""
    pairs: dict[str, str] = {}
    for plain, own in given.items():
        left, right = column_name(plain), column_name(own)
        if right in KNOWN and (left not in KNOWN or (left == "speed" and right.startswith("speed_"))):
            left, own = right, plain
        if left not in KNOWN:
            raise InputError(
                f'--columns: "{plain}" is not a plain column. Write plain=Own, as in time=Timestamp. '
                f"Readings have: {', '.join(sorted(columns_of('readings')))}."
            )
        if left in pairs or column_name(own) in map(column_name, pairs.values()):
            raise InputError(f'--columns: "{left}" or "{own}" is given twice. Give each once.')
        pairs[left] = own
    return pairs


def plain_names(headings: Sequence[str], given: Mapping[str, str]) -> list[str]:
    """One mapping serves a whole folder, so it takes nothing from another table that is in order as it is."""
    names = [column_name(heading) for heading in headings]
    plain_of = {
        column_name(own): plain for plain, own in pairs_of(given).items() if column_name(own) in names
    }
    mapped = [plain_of.get(name, f"own_{name}" if name in plain_of.values() else name) for name in names]
    tables = complete_tables(names)
    if not tables or set(complete_tables(mapped)) - {*tables, "weather"} or "readings" in tables:
        return mapped
    if tables == ["holidays"] and "weather" in complete_tables(mapped):
        return mapped
    used = columns_of(tables[0])
    free = used - set(names)
    return [
        new if new in free and name not in used else name for name, new in zip(names, mapped, strict=True)
    ]
