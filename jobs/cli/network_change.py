"""Tell the user what loading a network does to the network that the store already holds, and ask if in doubt."""

import shlex

from jobs.cli.file_flags import LocaleArguments
from jobs.cli.terminal import confirm, is_interactive, warn
from jobs.init import HeldNetwork
from sections.errors import InputError
from sections.wording import pluralise
from storage.formats import FoundNetwork

_NEW_HOME = "Give each network a home of its own, with --home NEW-FOLDER."


def confirm_network_change(held: HeldNetwork, found: FoundNetwork, arguments: LocaleArguments) -> list[str]:
    """Ask on a terminal before most of the store's detectors are replaced, and raise InputError on a no.

    Returns the warnings to print once the network is loaded.
    """
    roads = {detector.detector_id: detector.road for detector in found.network.detectors}
    retired = len(held.roads.keys() - roads.keys())
    elsewhere = sum(roads.get(name, road) != road for name, road in held.roads.items())
    replaces_most = 2 * (retired + elsewhere) > len(held.roads)
    brings_back = 2 * len(held.retired_ids & roads.keys()) > len(roads)
    is_another = replaces_most and not brings_back
    lines = []
    if is_another:
        lines.append(f"This looks like another network than the one that the store holds. {_NEW_HOME}")
    if retired:
        lines.append(
            f"Loading it retires {retired:,} of the store's {pluralise(len(held.roads), 'detector')}."
            if is_another
            else f"This network lacks {retired:,} of the store's {pluralise(len(held.roads), 'detector')}, "
            "and so retires them."
        )
        lines[-1] += f" {_how_to_get_back(held, arguments)}"
    if is_another and elsewhere:
        lines.append(
            f"It puts {pluralise(elsewhere, 'detector')} of the store on another road, "
            "so the readings of two places would be mixed under one id."
        )
    zone_differs = found.timezone not in (None, held.timezone)
    if arguments.timezone is None and (is_another or (zone_differs and not held.roads)):
        own = f", although its files are from {found.timezone}" if zone_differs else ""
        lines.append(
            f"No --timezone was given, so its readings are stored in the store's zone, {held.timezone}{own}. "
            "A network in another zone needs --timezone and a new home."
        )
    if not (replaces_most and is_interactive()):
        return lines
    for line in lines:
        warn(line)
    if not confirm("Replace the store's network?"):
        raise InputError(f"Nothing was changed. {_NEW_HOME}")
    return []


def _how_to_get_back(held: HeldNetwork, arguments: LocaleArguments) -> str:
    """Return the advice that brings retired detectors back, with the locale that this command replaces."""
    flags = {
        "--timezone": held.timezone if arguments.timezone not in (None, held.timezone) else None,
        "--country": held.country
        if arguments.country and arguments.country.upper() != held.country
        else None,
        "--home": vars(arguments).get("home"),
    }
    given = "".join(f" {flag} {shlex.quote(str(value))}" for flag, value in flags.items() if value)
    return (
        "Retired detectors get no forecasts, but keep their readings. "
        f"To get them back, run `roadcast init FOLDER{given}` on the folder that they came from."
    )
