"""The Zarr metadata and coordinates that let xarray open a group."""

import json

import numpy as np

from sections.clock import SLOT_MIN, Clock
from sections.measures import MISSING
from storage.arrays.codec import INDEX_CODECS, TEXT_CODECS, Json, encode, encode_text, number_codecs
from storage.arrays.layout import VARIABLES, SectionGroup, Variable
from storage.objects import ObjectStore

_CHUNKS_IN_A_TIME_CHUNK = 64


def write_section_metadata(objects: ObjectStore, group: SectionGroup, clock: Clock) -> None:
    """Write the metadata, and the detector and time coordinates, of a section's group."""
    width, variables = len(group.detector_ids), [VARIABLES[name] for name in group.variables]
    arrays = {"detector": text_array_metadata("detector", width)}
    coordinates = {"detector/c.0": encode_text(group.detector_ids)}
    for variable in {variable.step: variable for variable in variables}.values():
        arrays[variable.time_name] = _time_metadata(group, variable)
        coordinates |= _time_chunks(group, variable, clock)
    arrays |= {variable.name: _variable_metadata(group, variable) for variable in variables}
    write_group_metadata(
        objects, group.path, {"section_id": group.section_id, "timezone": clock.timezone}, arrays, coordinates
    )


def write_group_metadata(
    objects: ObjectStore, path: str, attributes: Json, arrays: Json, coordinates: dict[str, bytes]
) -> None:
    """Write a group's coordinates, then its arrays' metadata, then the consolidated metadata.

    In that order, a reader sees either the old shape or the new. Zarr's own classes take 25 ms a group to
    write the same.
    """
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": attributes,
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    array_documents = {f"{name}/zarr.json": json.dumps(array).encode() for name, array in arrays.items()}
    for batch in (coordinates, array_documents, {"zarr.json": json.dumps(root).encode()}):
        objects.put({f"{path}/{key}": data for key, data in batch.items()})


def write_folder_metadata(objects: ObjectStore, path: str) -> None:
    """Mark a folder of groups as a group itself, since Zarr 3 has no implicit groups."""
    objects.put({f"{path}/zarr.json": json.dumps({"zarr_format": 3, "node_type": "group"}).encode()})


def text_array_metadata(dimension: str, size: int) -> Json:
    """Return the metadata of a one-dimensional array of strings, stored as one chunk."""
    return _array_metadata("string", {dimension: size}, [size], "", TEXT_CODECS, {})


def number_array_metadata(data_type: str, sizes: dict[str, int], chunk: list[int], attributes: Json) -> Json:
    """Return the metadata of an array of numbers, which reads as zero where it has no chunk."""
    kind = np.dtype(data_type)
    return _array_metadata(
        data_type, sizes, chunk, kind.type(0).item(), number_codecs(kind.itemsize), attributes
    )


def _time_metadata(group: SectionGroup, variable: Variable) -> Json:
    attributes = {
        "units": "minutes since 1970-01-01 00:00:00",
        "calendar": "proleptic_gregorian",
        "long_name": "start of the interval, UTC",
    }
    sizes = {variable.time_name: len(group.chunks) * variable.chunk_rows}
    return number_array_metadata("int64", sizes, [_CHUNKS_IN_A_TIME_CHUNK * variable.chunk_rows], attributes)


def _time_chunks(group: SectionGroup, variable: Variable, clock: Clock) -> dict[str, bytes]:
    """Return the encoded chunks of a time coordinate, by key.

    Each chunk is filled to its end, so it stays the same while the axis grows into it.
    """
    rows, chunk_rows = len(group.chunks) * variable.chunk_rows, _CHUNKS_IN_A_TIME_CHUNK * variable.chunk_rows
    first_slot = variable.first_slot(group.first_chunk, clock)
    return {
        f"{variable.time_name}/c.{i}": encode(
            (first_slot + np.arange(row, row + chunk_rows) * variable.step) * SLOT_MIN
        )
        for i, row in enumerate(range(0, rows, chunk_rows))
    }


def _variable_metadata(group: SectionGroup, variable: Variable) -> Json:
    width = len(group.detector_ids)
    parts = {
        "chunk_shape": [variable.part_rows, width],
        "codecs": number_codecs(2),
        "index_codecs": INDEX_CODECS,
        "index_location": "end",
    }
    attributes = {
        "units": variable.measure.units,
        "scale_factor": 1 / variable.measure.scale,
        "_FillValue": MISSING,
        "step_min": variable.step * SLOT_MIN,
    }
    sizes = {variable.time_name: len(group.chunks) * variable.chunk_rows, "detector": width}
    codecs = [{"name": "sharding_indexed", "configuration": parts}]
    return _array_metadata("int16", sizes, [variable.chunk_rows, width], MISSING, codecs, attributes)


def _array_metadata(
    data_type: str,
    sizes: dict[str, int],
    chunk: list[int],
    fill: object,
    codecs: list[Json],
    attributes: Json,
) -> Json:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "data_type": data_type,
        "dimension_names": list(sizes),
        "shape": list(sizes.values()),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": fill,
        "codecs": codecs,
        "attributes": attributes,
    }
