"""The Zarr metadata and coordinates that let xarray open a group."""

import json
import warnings
from typing import Any

import numpy as np

from sections.clock import SLOT_MIN, Clock
from sections.errors import InputError
from sections.measures import MISSING
from storage.arrays.chunks import COMPRESSOR, LEVEL, encode
from storage.arrays.layout import VARIABLES, Group, Variable
from storage.arrays.objects import Objects

FORMAT_VERSION = 1
_CHUNKS_IN_A_TIME_CHUNK = 64


def claim_store(objects: Objects, store_id: str, has_readings: bool) -> None:
    """Mark an empty store as this database's, unless the database `has_readings` somewhere else."""
    if objects.get(["zarr.json"]) == [None]:
        if has_readings:
            raise InputError(
                f"There is no store at {objects.url}, yet the database lists readings. Set "
                "ROADCAST_STORE_URL to where they are, restore them, or start again with a new database."
            )
        attributes = {"roadcast_format": FORMAT_VERSION, "roadcast_store_id": store_id}
        root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        objects.put({"zarr.json": json.dumps(root, indent=2).encode()})
    check_store(objects, store_id)


def check_store(objects: Objects, store_id: str) -> None:
    (root,) = objects.get(["zarr.json"])
    if root is None:
        raise InputError(
            f"There is no store at {objects.url}. Check ROADCAST_STORE_URL, or run `roadcast init`."
        )
    try:
        attributes = json.loads(root)["attributes"]
        version, owner = int(attributes["roadcast_format"]), attributes["roadcast_store_id"]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{objects.url}/zarr.json is not Roadcast's. Give the store a folder of its own."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"The store at {objects.url} has format {version}, and this Roadcast reads up to "
            f"{FORMAT_VERSION}. Install a newer Roadcast."
        )
    if owner != store_id:
        raise InputError(
            f"The store at {objects.url} belongs to another database. "
            "Set ROADCAST_DATABASE_URL to that one, or ROADCAST_STORE_URL to an empty place."
        )


def describe_group(objects: Objects, group: Group, clock: Clock) -> None:
    """Coordinates first, and last the consolidated metadata: readers see the old shape or the new."""
    import zarr

    memory: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(memory)
    root = zarr.create_group(store, attributes={"section_id": group.section_id, "timezone": clock.timezone})
    variables = [VARIABLES[name] for name in group.variables]
    coordinates: dict[str, bytes] = {}
    with warnings.catch_warnings():
        # Zarr warns that consolidated metadata is not yet in its specification.
        warnings.simplefilter("ignore")
        width = len(group.detector_ids)
        ids = root.create_array(
            "detector", shape=(width,), chunks=(width,), dtype=str, dimension_names=["detector"]
        )
        ids[:] = np.array(group.detector_ids, dtype=object)
        for variable in {variable.step: variable for variable in variables}.values():
            coordinates |= _add_time(root, group, variable, clock)
        for variable in variables:
            _add_variable(root, group, variable)
        zarr.consolidate_metadata(store)
    described = {key: value.to_bytes() for key, value in memory.items()}
    consolidated = described.pop("zarr.json")
    for batch in (coordinates, described, {"zarr.json": consolidated}):
        objects.put({f"{group.path}/{key}": data for key, data in batch.items()})


def _add_time(root: Any, group: Group, variable: Variable, clock: Clock) -> dict[str, bytes]:
    rows, chunk_rows = len(group.chunks) * variable.chunk_rows, _CHUNKS_IN_A_TIME_CHUNK * variable.chunk_rows
    root.create_array(
        variable.time_name,
        shape=(rows,),
        chunks=(chunk_rows,),
        dimension_names=[variable.time_name],
        attributes={
            "units": "minutes since 1970-01-01 00:00:00",
            "calendar": "proleptic_gregorian",
            "long_name": "start of the interval, UTC",
        },
        **_encoding("int64"),
    )
    first_slot = variable.first_slot(group.first_chunk, clock)
    # Each chunk is filled to its end, so it stays the same while the axis grows into it.
    return {
        f"{variable.time_name}/c.{i}": encode(
            (first_slot + np.arange(row, row + chunk_rows) * variable.step) * SLOT_MIN
        )
        for i, row in enumerate(range(0, rows, chunk_rows))
    }


def _add_variable(root: Any, group: Group, variable: Variable) -> None:
    width = len(group.detector_ids)
    root.create_array(
        variable.name,
        shape=(len(group.chunks) * variable.chunk_rows, width),
        chunks=(variable.chunk_rows, width),
        fill_value=MISSING,
        dimension_names=[variable.time_name, "detector"],
        attributes={
            "units": variable.measure.units,
            "scale_factor": 1 / variable.measure.scale,
            "_FillValue": MISSING,
            "step_min": variable.step * SLOT_MIN,
        },
        **_encoding("int16"),
    )


def _encoding(dtype: str) -> dict[str, Any]:
    """What `chunks.encode` does, in Zarr's terms."""
    from zarr.codecs import BloscCodec, Crc32cCodec

    blosc: Any = {
        "cname": COMPRESSOR,
        "clevel": LEVEL,
        "shuffle": "shuffle",
        "typesize": np.dtype(dtype).itemsize,
    }
    return {
        "dtype": dtype,
        "compressors": [BloscCodec.from_dict({"name": "blosc", "configuration": blosc}), Crc32cCodec()],
        "chunk_key_encoding": {"name": "default", "separator": "."},
    }
