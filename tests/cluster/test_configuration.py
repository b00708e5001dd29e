import dask
import pytest

from cluster.connecting import DASK_SETTINGS


@pytest.mark.parametrize("key", DASK_SETTINGS)
def test_dask_knows_the_setting(key):
    """It ignores one that it does not know. Any name may stand below `pre-spawn-environ`."""
    section, _, name = key.rpartition(".")
    known = dask.config.get(section, config=dask.config.merge(*dask.config.defaults))
    assert name in known or section.endswith("environ")
