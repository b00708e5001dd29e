"""Explain the import error that a user's own `jobs.py` or `demand.py` would cause.

Roadcast installs top-level packages with common names. Python looks in a script's own folder first,
so a file of the same name there hides the package. Importing this module runs the check.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

# The Python interface never imports `dashboard`, so a user's dashboard.py does no harm.
_NEEDED_PACKAGES = ("cluster", "demand", "jobs", "sections", "storage")
_INSTALLED_IN = Path(__file__).parents[1]


def _require_own_package(name: str) -> None:
    """Raise ImportError if `import name` would load something other than Roadcast's package."""
    if name in sys.modules:
        file = getattr(sys.modules[name], "__file__", None)
    else:
        spec = find_spec(name)  # does not run the user's file
        file = spec.origin if spec else None
    if file is None:
        return
    path = Path(file)
    path = path.parent if path.stem == "__init__" else path
    if path.resolve() != (_INSTALLED_IN / name).resolve():
        raise ImportError(
            f'{path} hides Roadcast\'s own package "{name}". Rename it, for example to my_{path.name}, '
            "or run your program from another folder. In a notebook, then restart the kernel.",
            name=name,
            path=str(path),
        )


for _name in _NEEDED_PACKAGES:
    _require_own_package(_name)
