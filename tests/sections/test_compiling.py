"""A cached kernel is compiled again when anything that it uses has changed, and only then."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import sections

ROOT = Path(sections.__file__).parents[1]
FILES = {
    "__init__.py": "",
    "constants.py": "import numpy as np\nOFFSET = 1\nTABLE = np.array([20])\nSCALE = 300\nUNUSED = 7\n",
    "shapes.py": "from typing import NamedTuple\nclass Pair(NamedTuple):\n    one: int\n    other: int\n",
    "unrelated.py": "VALUE = 1\n",
    "inner.py": """
from sections.compiling import compiled
@compiled
def inner():
    return 4000
""",
    "middle.py": """
from sections.compiling import compiled
from toy.inner import inner
@compiled
def middle():
    return inner()
""",
    "instructions.py": """
from numba import types
from numba.extending import intrinsic
@intrinsic
def instruction(typing_context):
    return types.int64(), lambda context, *_: context.get_constant(types.int64, 60)
""",
    "callers.py": """
from sections.compiling import compiled
from toy import constants, unrelated
from toy.constants import OFFSET, TABLE
from toy.instructions import instruction
from toy.middle import middle
from toy.shapes import Pair
@compiled
def of_function():
    return middle()
@compiled
def of_intrinsic():
    return instruction()
@compiled
def of_constant():
    return OFFSET
@compiled
def of_array():
    return TABLE[0]
@compiled
def of_attribute():
    return constants.SCALE
@compiled
def of_argument(pair: Pair):
    return pair.one
""",
}
CALL_EACH = """
import json
from toy import callers
calls = {name: () for name in vars(callers) if name.startswith("of_")}
calls["of_argument"] = (callers.Pair(one=5, other=6),)
results = {name: int(getattr(callers, name)(*given)) for name, given in calls.items()}
loaded = [name for name in calls if getattr(callers, name)._dispatcher.stats.cache_hits]
print(json.dumps([results, loaded]))
"""
DOUBLING = """
from sections.compiling import compiled
@compiled
def double(values):
    for index in range(len(values)):
        values[index] += values[index]
"""
DOUBLE_WITH_PREBUILT = """
import json, os, pathlib, numpy
from sections import compiling
from toy.sums import double
compiling._PREBUILT = pathlib.Path({prebuilt!r})
double(values := numpy.arange(100, dtype=numpy.float32))
hits = len(double._dispatcher.stats.cache_hits)
assembly = "" if hits else "".join(double._dispatcher.inspect_asm().values())
print(json.dumps([int(values.sum()), hits, os.environ.get("NUMBA_CPU_NAME"), assembly]))
"""
RESULTS = {
    "of_function": 4000,
    "of_intrinsic": 60,
    "of_constant": 1,
    "of_array": 20,
    "of_attribute": 300,
    "of_argument": 5,
}


@pytest.fixture
def package(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (tmp_path / "toy" / name).write_text(text)
    return tmp_path / "toy"


def _run(script, folder, **environment):
    """Run in a new process. It writes no bytecode, since Python misses an edit of equal size within a second."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    inherited |= {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)]), "PYTHONHASHSEED": "random"}
    command = [sys.executable, "-B", "-c", script]
    done = subprocess.run(
        command, cwd=folder, env=inherited | environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def _edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_kernel_follows_edits_to_what_it_uses_and_is_otherwise_loaded_from_the_cache(package):
    assert _run(CALL_EACH, package.parent) == [RESULTS, []]

    _edit(package / "unrelated.py", "1", "2")
    _edit(package / "constants.py", "UNUSED = 7", "UNUSED = 8")
    _edit(package / "inner.py", "4000", "4001")
    results, loaded = _run(CALL_EACH, package.parent)
    assert results == RESULTS | {"of_function": 4001}
    assert loaded == ["of_intrinsic", "of_constant", "of_array", "of_attribute", "of_argument"]

    for old, new in (("OFFSET = 1", "OFFSET = 2"), ("[20]", "[21]"), ("300", "301")):
        _edit(package / "constants.py", old, new)
    _edit(package / "shapes.py", "one: int\n    other: int", "other: int\n    one: int")
    _edit(package / "instructions.py", "60", "61")
    changed = {"of_function": 4001, "of_intrinsic": 61, "of_constant": 2, "of_array": 21, "of_attribute": 301}
    assert _run(CALL_EACH, package.parent) == [RESULTS | changed, ["of_function"]]


def test_processes_that_need_the_same_kernels_at_once_compile_each_only_once(package):
    with ThreadPoolExecutor(2) as pool:
        (results, loaded), (other_results, other_loaded) = pool.map(
            _run, [CALL_EACH] * 2, [package.parent] * 2
        )
    assert (results, other_results, sorted(loaded + other_loaded)) == (RESULTS, RESULTS, sorted(RESULTS))


def test_kernels_run_where_no_folder_is_writable(package):
    # Permissions do not stop root, but a file in the place of each folder does.
    blocked = package / "__pycache__"
    blocked.touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert _run(CALL_EACH, package.parent, **homes) == [RESULTS, []]
    assert not list(package.parent.rglob("*.nbi"))


def test_prebuilt_kernels_are_loaded_into_an_empty_cache_and_keep_their_vector_instructions(
    package, tmp_path
):
    (package / "sums.py").write_text(DOUBLING)
    (prebuilt := tmp_path / "prebuilt").mkdir()
    script = DOUBLE_WITH_PREBUILT.format(prebuilt=str(prebuilt))
    total, hits, processor, assembly = _run(script, package.parent, NUMBA_CACHE_DIR=str(prebuilt))
    assert (total, hits) == (9900, 0)
    if processor is None:
        pytest.skip("this processor is too old for the prebuilt kernels")
    assert {"x86-64-v3": "%ymm", "generic": ".4s"}[processor] in assembly
    assert "%zmm" not in assembly

    built = {path: path.read_bytes() for path in prebuilt.rglob("*.nb?")}
    assert _run(script, package.parent, NUMBA_CACHE_DIR=str(tmp_path / "empty"))[:2] == [9900, 1]
    assert built == {path: path.read_bytes() for path in prebuilt.rglob("*.nb?")}
