"""The planning commands below `roadcast demand`, and their flags."""

from argparse import ArgumentParser, ArgumentTypeError

from jobs.cli.flags.reading import add_reading_matrices
from jobs.cli.flags.shared import AddCommand, add_report
from jobs.cli.flags.values import amount, local_date, positive, whole_number

_TABLES = ".csv, .csv.gz, .parquet or .xlsx"
_MATRICES = ".csv, .csv.gz, .parquet, .xlsx, .omx or .tntp"
_NETWORK = "a TNTP file, a GMNS folder, or the word stored for the home's detector network"


def add_planning(command: AddCommand) -> None:
    _add_distribute(
        command("distribute", "demand.planning:distribute", "spread zone totals into a gravity matrix")
    )

    sub = command("assign", "demand.planning:assign", "load a matrix onto a network, to user equilibrium")
    _add_inputs(sub, "TRIPS")
    about = f"from_node,to_node,flow,cost as {_TABLES}"
    sub.add_argument("--out", metavar="FILE", required=True, help=about)
    sub.add_argument("--log", metavar="FILE", help="write each iteration's gap and objective")
    _add_assignment(sub, "1e-6")
    add_reading_matrices(sub)

    _add_adjust(
        command("adjust", "demand.planning:adjust", "move a matrix toward counts, and slice it in time")
    )
    _add_what_if(command("what-if", "demand.planning:what_if", "compare traffic before and after a change"))


def _add_distribute(sub: ArgumentParser) -> None:
    sub.add_argument("totals", metavar="TOTALS", help="a table of zone, productions, attractions")
    costs = sub.add_mutually_exclusive_group(required=True)
    costs.add_argument("--network", metavar="NETWORK", help=f"for free-flow costs: {_NETWORK}")
    costs.add_argument("--costs", metavar="FILE", help="a matrix of costs; no trips go where it has none")
    decay = sub.add_mutually_exclusive_group(required=True)
    decay.add_argument("--beta", metavar="B", type=amount, help="trips fall as exp(-B * cost)")
    decay.add_argument("--mean-cost", metavar="C", type=positive, help="find the beta that gives this mean")
    about = "scale this side to the other's total"
    sub.add_argument("--balance", choices=["productions", "attractions"], help=about)
    about = "allow trips within a zone, at half the cost to its nearest neighbour"
    sub.add_argument("--intrazonal", action="store_true", help=about)
    _add_matrix_out(sub)
    _add_weights(sub)
    add_reading_matrices(sub)


def _add_adjust(sub: ArgumentParser) -> None:
    _add_inputs(sub, "PRIOR")
    about = "a table of link_id (or from_node, to_node), count and maybe time"
    sub.add_argument("counts", metavar="COUNTS", help=about)
    _add_matrix_out(sub)
    about = "the most assignments to adjust after (default: 20)"
    sub.add_argument("--rounds", metavar="N", type=whole_number(1), default=20, help=about)
    sub.add_argument("--log", metavar="FILE", help="write each round's fit")
    slicing = sub.add_mutually_exclusive_group()
    about = "slice by this table of time, share (default: by the counts, if they have times)"
    slicing.add_argument("--profile", metavar="FILE", help=about)
    slicing.add_argument(
        "--whole", action="store_true", help="write one matrix, though the counts have times"
    )
    sub.add_argument("--date", metavar="D", type=local_date, help="the day of times such as 07:15")
    _add_assignment(sub, "1e-5")
    add_reading_matrices(sub)


def _add_what_if(sub: ArgumentParser) -> None:
    _add_inputs(sub, "TRIPS")
    add = sub.add_argument_group(
        "the change (repeatable; a link is its id, or FROM-TO for one way)"
    ).add_argument
    add("--close", metavar="LINK", action="append", default=[], help="take a link away")
    about = "multiply a link's capacity, as in 10-15=0.5"
    add("--capacity", metavar="LINK=FACTOR", type=_link_factor, action="append", default=[], help=about)
    about = "multiply all trips, or those from and to a zone"
    add("--scale", metavar="[ZONE=]FACTOR", type=_factor, action="append", default=[], help=about)
    sub.add_argument("--out", metavar="FILE", help=f"write each link before and after, as {_TABLES}")
    sub.add_argument("--pairs", metavar="FILE", help="write each pair of zones before and after")
    add_report(sub, "with a picture of the change")
    _add_assignment(sub, "1e-8")
    add_reading_matrices(sub)


def _add_inputs(sub: ArgumentParser, matrix: str) -> None:
    sub.add_argument("network", metavar="NETWORK", help=_NETWORK)
    sub.add_argument("trips", metavar=matrix, help="a matrix: TNTP, OMX, or a long or square table")


def _add_matrix_out(sub: ArgumentParser) -> None:
    sub.add_argument("--out", metavar="FILE", required=True, help=_MATRICES)
    sub.add_argument("--square", action="store_true", help="write a table with a column for each destination")


def _add_assignment(sub: ArgumentParser, gap: str) -> None:
    about = f"the relative gap to reach (default: {gap})"
    sub.add_argument("--gap", metavar="G", type=positive, default=gap, help=about)
    sub.add_argument(
        "--max-iterations",
        metavar="N",
        type=whole_number(1),
        default=1000,
        help="of one assignment (default: 1000)",
    )
    about = "the hours that the matrix covers; hourly capacities are multiplied by it (default: 1)"
    sub.add_argument("--period-hours", metavar="H", type=positive, help=about)
    _add_weights(sub)


def _add_weights(sub: ArgumentParser) -> None:
    for name, unit in (("toll", "toll"), ("distance", "length")):
        about = f"minutes for a unit of {unit} (default: the network's, or 0)"
        sub.add_argument(f"--{name}-weight", metavar="W", type=amount, help=about)


def _factor(text: str) -> tuple[str, float]:
    name, sign, factor = text.rpartition("=")
    if sign and not name.strip():
        raise ArgumentTypeError(f'"{text}" names nothing before its "=".')
    return name.strip(), amount(factor)


def _link_factor(text: str) -> tuple[str, float]:
    if "=" not in text:
        raise ArgumentTypeError(f'"{text}" is not LINK=FACTOR. Write it like 10-15=0.5.')
    return _factor(text)
