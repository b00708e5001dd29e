"""Imported by the fork server alone, so that each forked `roadcast` process starts with its modules loaded."""

# The commands import their jobs only when they run, so the jobs that the fault tests use are named here.
# ruff: noqa: F401

import gc

import cluster.processes
import dashboard.reports.estimates
import jobs.cli.cycle_report
import jobs.cli.ingest_report
import jobs.cli.serving
import jobs.daily.run
import jobs.demand.estimate
import jobs.init
from tests.faults.forking import preload

preload()
# Otherwise each child's first garbage collection would copy every page.
gc.freeze()
