"""Imported by the fork server alone."""

import gc

from tests.faults.forking import preload

preload()
# Otherwise each child's first collection would copy every page.
gc.freeze()
