"""The layout: imports point one way, and no folder grows crowded."""

import ast
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LEVELS = {
    "sections": 0,
    "demand": 1,
    "storage": 2,
    "cluster": 3,
    "dashboard": 3,
    "jobs": 4,
    "roadcast": 5,
    "tests": 6,
}
PACKAGES = [name for name in LEVELS if name != "tests" and (ROOT / name).is_dir()]
INPUT_AND_OUTPUT = {"dask", "distributed", "fsspec", "psycopg2", "s3fs", "sqlalchemy", "subprocess", "zarr"}


def _imports(package):
    """Pairs of a file and a top-level name that it imports."""
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.partition(".")[0]) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield path, node.module.partition(".")[0]


@pytest.mark.parametrize("package", PACKAGES)
def test_package_imports_only_those_below_it(package):
    barred = {name for name, level in LEVELS.items() if level >= LEVELS[package]} - {package}
    if LEVELS[package] < LEVELS["storage"]:
        barred |= INPUT_AND_OUTPUT
    assert [(path, name) for path, name in _imports(package) if name in barred] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_no_folder_is_crowded(package):
    modules = Counter(path.parent.relative_to(ROOT).as_posix() for path in (ROOT / package).rglob("*.py"))
    limits = {"sections": 10}
    assert {folder: count for folder, count in modules.items() if count > limits.get(folder, 20)} == {}
