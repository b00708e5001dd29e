"""Reading a road graph from whatever path the user gives."""

from pathlib import Path, PurePath

from sections.errors import InputError
from storage.formats.files import InputFile, find_files
from storage.formats.options import ReadOptions
from storage.formats.planning.gmns import read_gmns
from storage.formats.planning.source import GmnsOptions, LoadedGraph, Warn
from storage.formats.planning.tntp import read_tntp


def read_graph(path: str, options: ReadOptions, warn: Warn, gmns: GmnsOptions | None = None) -> LoadedGraph:
    """Read a TNTP file or its folder; or a GMNS folder, its zip archive or one of its tables."""
    files = find_files([path])
    if len(files) == 1 and not Path(path).is_dir():
        if files[0].stem not in ("link", "node", "config") or ".tntp" in path.lower():
            return read_tntp(files[0], warn, options.encoding)
        path = str(Path(path).parent)
        files = [file for file in find_files([path]) if PurePath(file.name).parent == Path(path).expanduser()]
    networks = [file for file in files if file.stem.endswith("_net")]
    if len(networks) > 1:
        raise InputError(f"{path}: holds both {networks[0].name} and {networks[1].name}. Name one of them.")
    if networks:
        return read_tntp(networks[0], warn, options.encoding)
    if not any(file.stem in ("link", "links", "node", "nodes") for file in files):
        raise InputError(
            f"{path}: holds no network. Give a TNTP file, or a GMNS folder with node.csv, link.csv and config.csv."
        )
    return read_gmns(path, files, options, warn, gmns or GmnsOptions())


def find_single_file(path: str) -> InputFile:
    """Return the one data file at `path`. Raise if the path holds several."""
    files = find_files([path])
    if len(files) > 1:
        raise InputError(f"{path}: holds {len(files):,} files. Name one of them.")
    return files[0]
