"""The command that tunes."""

from jobs.cli.arguments import Arguments
from jobs.cli.inputs import asked_days
from jobs.cli.terminal import say, say_table, workspace_for
from jobs.runtime.settings import SETTINGS_FILE, load_settings, save_settings
from jobs.tune import run as tune_job
from sections.errors import InputError
from sections.scoring.tuning import SMALLEST_POPULATION, Effort


def tune(arguments: Arguments) -> int:
    settings, effort = load_settings(vars(arguments)), _effort(arguments)
    matcher, span = tune_job.tuned_through(settings.method), asked_days(arguments)
    first_day = span[0] if arguments.first_date and span else None
    with workspace_for(arguments) as workspace:
        tuned = tune_job.tune(workspace, matcher, first_day, span.stop - 1, effort)
    _report(tuned, matcher)
    if objection := tuned.judged.objection:
        say(f"Nothing was saved: on the later days the new values {objection}.")
        return 0
    path = settings.home / SETTINGS_FILE
    save_settings(path, tuned.space.table, tuned.changes)
    say(f"The new values win on the later days, and are saved in {path}.")
    if matcher != settings.method:
        say(f"The next `roadcast daily` retrains {settings.method} with them, and keeps the better model.")
    return 0


def _effort(arguments: Arguments) -> Effort:
    least = {"generations": 1, "population": SMALLEST_POPULATION, "seed": 0}
    given = {name: value for name in least if (value := getattr(arguments, name)) is not None}
    for name, value in given.items():
        if value < least[name]:
            raise InputError(f"--{name} must be at least {least[name]}.")
    return Effort(**given)


def _report(tuned: tune_job.Tuned, method: str) -> None:
    table, new = tuned.space.table, tuned.space.values(tuned.new) | tuned.changes
    old = vars(getattr(tuned.old, table))
    rows = [(name, f"{old[name]:g}", f"{value:g}") for name, value in new.items()]
    say_table((f"[{table}]", "old", "new"), rows, (False, True, True))
    say()
    spans = {
        f"searched, {tune_job.span_of(tuned.search_days)}": tuned.searched,
        f"later,    {tune_job.span_of(tuned.later_days)}": tuned.judged,
    }
    errors = [(days, *(f"{mae:.3f}" for mae in c.mae_kmh), f"{c.gain:.1%}") for days, c in spans.items()]
    say_table((f"MAE of {method}, km/h", "old", "new", "gain"), errors, (False, True, True, True))
    say()
