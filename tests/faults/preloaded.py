"""Imported by the fork server alone, so that each forked `roadcast` process starts with its modules loaded."""

# The commands import their jobs only when they run, so the jobs that the fault tests use are named here.
# ruff: noqa: F401

import gc
import multiprocessing.synchronize

import rich.console
import rich.table

import cluster.processes
import dashboard.reports.estimates
import jobs.cli.cycle_report
import jobs.cli.ingest_report
import jobs.cli.serving
import jobs.daily.run
import jobs.demand.estimate
import jobs.init
from jobs.cli.main import build_parser
from tests.faults.forking import preload

preload()
build_parser()
# Otherwise each child's first garbage collection would copy every page.
gc.freeze()
