"""The dashboard at national size: its first view in Chromium, and a cycle beside 50 readers.

The dashboard runs in the cycle's own process, as under `serve`. The readers are in another, on the same cores.
"""

import multiprocessing
import random
import tempfile
import time
from argparse import ArgumentParser
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from statistics import median, quantiles
from urllib.parse import urlencode

from benchmarks.cycle import HISTORY_DAYS
from benchmarks.national import Feed, workspace_in
from dashboard.server import listen
from jobs.cli.serving import serve_dashboard
from jobs.cli.terminal import say_table
from jobs.daily.run import run_daily
from jobs.serve import ServeClock
from sections.simulation import NATIONAL
from tests.support.serving import Site, chromium

READERS, ROUNDS, READING_S = 50, 3, 30


def main():
    parser = ArgumentParser(prog="python -m benchmarks.dashboard", description=__doc__)
    parser.add_argument("--homes", metavar="FOLDER", help="keep the store here between runs")
    homes = parser.parse_args().homes
    with (
        nullcontext(homes) if homes else tempfile.TemporaryDirectory() as folder,
        workspace_in(Path(folder).absolute() / "national") as workspace,
        listen("127.0.0.1", 0) as listener,
        serve_dashboard(workspace, ServeClock(), listener),
    ):
        feed, site = (
            Feed(workspace, NATIONAL, HISTORY_DAYS),
            Site(f"http://127.0.0.1:{listener.getsockname()[1]}/"),
        )
        run_daily(workspace)
        figures = first_views(feed, site) | beside_readers(feed, site)
    say_table(["figure", "value"], [[name, f"{value:.3g}"] for name, value in figures.items()], [False, True])


def first_views(feed, site):
    """Time the first view just after a new cycle, with an empty browser cache, beside an empty page's load time."""
    pairs = []
    with chromium() as browser:
        for _ in range(5):
            feed.timed_cycle("boosted")
            pairs.append(
                [
                    seconds_until(browser, site.url + path, ready)
                    for path, ready in (("", ".queues li"), ("healthz", "pre"))
                ]
            )
    return {
        "first_view_s": median(view for view, _ in pairs),
        "first_view_of_a_new_server_s": pairs[0][0],
        "first_view_vs_empty_page": median(view / empty for view, empty in pairs),
    }


def seconds_until(browser, url, selector):
    with browser.new_context() as context:
        page, started = context.new_page(), time.perf_counter()
        page.goto(url)
        page.wait_for_selector(selector)
        return time.perf_counter() - started


def beside_readers(feed, site):
    """Time cycles with and without concurrent readers, and time the readers' replies."""
    alone, crowded, answers = [], [], []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        paths = process.submit(reader_paths, site).result()
        for _ in range(ROUNDS):
            alone.append(feed.timed_cycle("boosted")[0])
            readers, ends = process.submit(read, site, paths), time.monotonic() + READING_S
            time.sleep(2)
            crowded.append(feed.timed_cycle("boosted")[0])
            assert time.monotonic() < ends, "The readers stopped before the cycle did"
            answers += readers.result()
    return {
        "cycle_alone_s": median(alone),
        "cycle_beside_readers_vs_alone": median(both / one for both, one in zip(crowded, alone, strict=True)),
        "slowest_cycle_vs_deadline": max(crowded) / feed.workspace.settings.deadline_s,
        "replies_a_second": len(answers) / ROUNDS / READING_S,
        "reply_p50_s": median(seconds for _, seconds in answers),
        "reply_p95_s": quantiles([seconds for _, seconds in answers], n=20)[-1],
        "replies_failed": sum(status != 200 for status, _ in answers),
    }


def reader_paths(site):
    """Return the URL paths that readers request: every view's data and the API, for many places."""
    paths, rng = [], random.Random(0)
    places = [
        each["properties"]
        for each in site.api("detectors")["features"]
        if each["properties"]["kind"] != "gate"
    ]
    for place, route in zip(
        rng.sample(places, 40), rng.choices(site.api("routes")["routes"], k=40), strict=True
    ):
        way, one, ends = (
            urlencode({name: (place | route)[name] for name in names})
            for names in (["road", "direction"], ["detector_id"], ["from_detector", "to_detector"])
        )
        paths += ["page/state", "page/network", "page/speeds", "page/operations", f"page/corridor?{way}"]
        paths += ["page/queues", "page/measured", "page/comparisons"]
        paths += [
            f"page/detector?{one}",
            f"api/v1/travel-time?{ends}",
            f"api/v1/forecasts?{way}",
            "api/v1/bottlenecks",
        ]
    return paths


def read(site, paths):
    """Run the readers, each asking again as soon as it is answered, and return each reply's status and seconds."""
    ends = time.monotonic() + READING_S

    def reader(seed):
        answers, rng = [], random.Random(seed)
        while (started := time.monotonic()) < ends:
            status, _ = site.fetch(rng.choice(paths), **{"Accept-Encoding": "gzip"})
            answers.append((status, time.monotonic() - started))
        return answers

    with ThreadPoolExecutor(READERS) as pool:
        return [answer for answers in pool.map(reader, range(READERS)) for answer in answers]


if __name__ == "__main__":
    main()
