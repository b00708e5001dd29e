"""Open Matrix (OMX) files: HDF5, with square matrices under /data and their zones' ids under /lookup."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from sections.arrays import Floats
from sections.errors import InputError
from sections.wording import join_names, printable
from storage.formats.containers.streams import WIDE_CSV_CURE, open_stream
from storage.formats.exports.output import open_atomic
from storage.formats.files import InputFile
from storage.formats.limits import MATRIX_ZONES
from storage.formats.options import ReadOptions

HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_MAX_MEMBERS, _LONGEST_ID_BYTES = 110_000, 1024
"""A year of five-minute matrices."""
_ANY_CHUNK_BYTES, _CHUNK_CELLS = 64 << 20, 1 << 16


@dataclass(frozen=True)
class OmxFile:
    """The zones and matrix names of an OMX file. Matrices are read on demand."""

    file: InputFile
    zones: tuple[str, ...]
    names: tuple[str, ...]
    """The names of the file's matrices."""

    def matrix(self, name: str) -> Floats:
        """Read a matrix from the file, as [origin, destination]. Cells that the file marks as missing are NaN."""
        if name not in self.names:
            raise InputError(
                f'{self.file.name}: no matrix "{name}". Give --matrix one of: {join_names(self.names)}.'
            )
        with _open_hdf5(self.file) as root, np.errstate(invalid="ignore", over="ignore"):
            dataset = root["data"][name]
            stored = dataset[()]
            values: Floats = stored.astype(np.float64, copy=False)
            if "NA" in dataset.attrs and dataset.attrs.get_id("NA").dtype.kind in "iuf":
                values[np.isin(stored, np.asarray(dataset.attrs["NA"]))] = np.nan
            return values


def read_omx(file: InputFile, options: ReadOptions) -> OmxFile:
    """Check an OMX file's layout and read its zones, but no matrix yet."""
    with _open_hdf5(file) as root:
        sizes = {name: _zone_count(file, name, dataset) for name, dataset in _datasets(file, root, "data")}
        if not sizes:
            raise InputError(
                f"{file.name}: HDF5, but with no matrix under /data. Export trips as OMX. {WIDE_CSV_CURE}"
            )
        first, size = next(iter(sizes.items()))
        if other := next((name for name in sizes if sizes[name] != size), None):
            raise InputError(
                f'{file.name}, matrix "{printable(other)}": has {sizes[other]} zones, but "{printable(first)}" '
                f"has {size}. Export them to separate files."
            )
        return OmxFile(file, _zones(file, dict(_datasets(file, root, "lookup")), size, options), tuple(sizes))


def write_omx(path: str, zones: Sequence[str], matrices: Iterable[tuple[str, Floats]]) -> int:
    """Write named [origin, destination] matrices, and return how many. The file appears whole or not at all."""
    import h5py

    size = len(zones)
    if not 0 < size <= MATRIX_ZONES:
        raise InputError(f"{path}: OMX takes 1 to {MATRIX_ZONES:,} zones, not {size:,}. Export to CSV.")
    # By name, since HDF5 reads back what it wrote, which this stream cannot.
    with open_atomic(path) as stream, h5py.File(stream.name, "w", locking=False) as root:
        root.attrs["OMX_VERSION"] = np.bytes_("0.2")
        root.attrs["SHAPE"] = np.array([size, size], np.int32)
        root.create_group("lookup").create_dataset("zone", data=_stored_ids(zones))
        data = root.create_group("data")
        for name, values in matrices:
            if values.shape != (size, size) or "/" in name:
                raise ValueError(f'"{name}" of shape {values.shape} is no matrix of {size} zones')
            # The openmatrix package lists only matrices that are chunked.
            chunks = (min(size, _CHUNK_CELLS // size), size)
            data.create_dataset(
                name, data=values, chunks=chunks, compression="gzip", compression_opts=1, shuffle=True
            )
        return len(data)


def _stored_ids(zones: Sequence[str]) -> Any:
    if all(re.fullmatch("0|[1-9][0-9]{0,17}", zone) for zone in zones):
        numbers = np.array([int(zone) for zone in zones], np.int64)
        return numbers.astype(np.int32) if numbers.max() < 1 << 31 else numbers
    return np.array([zone.encode() for zone in zones])


@contextmanager
def _open_hdf5(file: InputFile) -> Iterator[Any]:
    import h5py

    with open_stream(file) as stream:
        if stream is None or stream.read(len(HDF5_MARK)) != HDF5_MARK:
            raise InputError(f"{file.name}: not an OMX file, since it is not HDF5. Export it as OMX.")
        try:
            with h5py.File(stream, "r") as root:
                yield root
        except (KeyError, TypeError, MemoryError, SystemError) as error:
            # Some damage comes from h5py as these; `open_stream` explains a ValueError.
            raise ValueError(error) from error


def _datasets(file: InputFile, root: Any, group_name: str) -> Iterator[tuple[str, Any]]:
    import h5py

    def member(parent: Any, name: str) -> Any:
        link = parent.get(name, getlink=True)
        if link is not None and not isinstance(link, h5py.HardLink):
            raise _external_link_error(file, name)
        return None if link is None else parent[name]

    group = member(root, group_name)
    if not isinstance(group, h5py.Group):
        return
    if len(group) > _MAX_MEMBERS:
        raise InputError(f"{file.name}, /{group_name}: more than {_MAX_MEMBERS:,} entries. Split the file.")
    for name in group:
        if not isinstance(name, str):
            raise ValueError("a name is not UTF-8")
        if isinstance(dataset := member(group, name), h5py.Dataset):
            if dataset.external or dataset.is_virtual:
                raise _external_link_error(file, name)
            cells = prod(dataset.chunks or ())
            if cells * dataset.dtype.itemsize > _ANY_CHUNK_BYTES and cells > dataset.size:
                raise ValueError("a chunk is larger than its matrix")
            yield name, dataset


def _external_link_error(file: InputFile, name: str) -> InputError:
    return InputError(
        f'{file.name}, "{printable(name)}": is a link or is stored in another file, which is not followed. '
        "Export an OMX file that holds all its data."
    )


def _zone_count(file: InputFile, name: str, dataset: Any) -> int:
    place, shape = f'{file.name}, matrix "{printable(name)}"', tuple(dataset.shape or [])
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{place}: its shape {shape} is not square. Export it from each zone to each zone.")
    if shape[0] > MATRIX_ZONES:
        raise InputError(f"{place}: {shape[0]:,} zones are more than {MATRIX_ZONES:,}. Merge zones first.")
    if dataset.dtype.kind not in "iuf":
        raise InputError(f"{place}: does not hold numbers. Export the file without it.")
    return int(shape[0])


def _zones(file: InputFile, lookups: dict[str, Any], size: int, options: ReadOptions) -> tuple[str, ...]:
    if options.lookup is not None:
        if options.lookup not in lookups:
            cure = f"Give --lookup one of: {join_names([*lookups])}" if lookups else "Leave out --lookup"
            raise InputError(f'{file.name}: no lookup "{options.lookup}". {cure}.')
        lookups = {options.lookup: lookups[options.lookup]}
    if not lookups:
        return tuple(str(number) for number in range(1, size + 1))
    each = (_lookup_ids(dataset, size) for dataset in lookups.values())
    zones = next(each)
    if any(other != zones for other in each):
        raise InputError(f"{file.name}: its lookups differ. Give --lookup one of: {join_names([*lookups])}.")
    if len(set(zones) - {""}) != size:
        raise InputError(
            f'{file.name}, lookup "{join_names([*lookups][:1])}": does not give each of the {size} zones an id of '
            "its own. Choose another with --lookup, or export the file again."
        )
    return zones


def _lookup_ids(dataset: Any, size: int) -> tuple[str, ...]:
    """Return a lookup's zone ids, or none if it is not a list of `size` numbers or texts."""
    import h5py

    is_text = h5py.check_string_dtype(dataset.dtype) is not None
    if dataset.shape not in ((size,), (size, 1), (1, size)) or dataset.dtype.itemsize > _LONGEST_ID_BYTES:
        return ()
    if is_text:
        return tuple(each.decode(errors="replace").strip() for each in dataset[()].ravel())
    if dataset.dtype.kind not in "iuf":
        return ()
    return tuple(str(each).removesuffix(".0") if np.isfinite(each) else "" for each in dataset[()].ravel())
