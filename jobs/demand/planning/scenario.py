"""A scenario from the names of links and zones that the user typed."""

from collections.abc import Sequence
from difflib import get_close_matches

from demand.planning.link_names import LinkNames
from demand.planning.what_if import Scenario
from sections.errors import InputError
from storage.formats import listed
from storage.formats.planning.matrices import Zones
from storage.formats.planning.source import GraphSource

Factors = Sequence[tuple[str, float]]


def scenario_of(source: GraphSource, close: Sequence[str], capacity: Factors, scale: Factors) -> Scenario:
    """Factors of one link or zone multiply. One of `scale` without a name is for all trips."""
    if not (close or capacity or scale):
        raise InputError("Nothing is changed. Give --close LINK, --capacity LINK=FACTOR or --scale FACTOR.")
    names, zones = LinkNames(source.graph), source.graph.zones
    by_link, by_zone, overall = dict[int, float](), dict[int, float](), 1.0
    for flag, factors in (("--close", [(name.strip(), 0.0) for name in close]), ("--capacity", capacity)):
        for name, factor in factors:
            for link in _links(source, names, flag, name):
                by_link[link] = by_link.get(link, 1.0) * factor
    for name, factor in scale:
        if not name:
            overall *= factor
        elif name in zones:
            by_zone[zones.index(name)] = by_zone.get(zones.index(name), 1.0) * factor
        else:
            raise InputError(f'--scale: "{listed([name])}" {Zones(zones, source.name).unknown}')
    return Scenario(by_link, overall, by_zone)


def _links(source: GraphSource, names: LinkNames, flag: str, name: str) -> tuple[int, ...]:
    if links := names.named(name):
        return links
    near = get_close_matches(name, [*map("-".join, names.ends), *source.graph.link_ids], n=3)
    examples = near or [source.graph.link_ids[0], "-".join(names.ends[0])]
    raise InputError(
        f'{flag}: {source.name} has no link "{listed([name])}". Give its id or FROM-TO, such as {listed(examples)}.'
    )
