"""Storing a made-up outlook, for tests of what reads one."""

from tests.support.commands import Roadcast


def store_outlook(
    roadcast: Roadcast, starts_at: str, speeds_kmh: dict[str, list[int]], minutes: dict[str, list[float]]
) -> None:
    """Store a value for every five minutes from `starts_at`, by detector and by route. Ranges are 1 either way."""
    for table, source, name, scale, given in (
        ("outlook_speeds", "detectors", "detector", 100, speeds_kmh),
        ("outlook_travel_times", "routes", "route", 1, minutes),
    ):
        for key, values in given.items():
            roadcast.sql(
                f"""INSERT INTO internal.{table}
                    SELECT {name}_key, %s, %s, %s, %s FROM internal.{source} WHERE {name}_id = %s""",
                starts_at,
                *([scale * (value + change) for value in values] for change in (0, -1, 1)),
                key,
            )
