"""The store's root metadata, which records the store's format and the database that it belongs to."""

import json
from contextlib import suppress

from sections.errors import InputError, RoadcastError
from storage import version
from storage.objects import ObjectStore

_KEY = "zarr.json"


def claim_store(objects: ObjectStore, store_id: str, has_readings: bool) -> None:
    """Mark the store as belonging to this database and having the current format.

    The caller has already upgraded the database. An empty location is refused if the database `has_readings`,
    since those readings must be somewhere else.
    """
    if objects.get([_KEY]) != [None]:
        if check_store(objects, store_id) == version.FORMAT_VERSION:
            return
    elif has_readings:
        raise InputError(
            f"There is no store at {objects.url}, yet the database lists readings. Set "
            "ROADCAST_STORE_URL to where they are, restore them, or start again with a new database."
        )
    attributes = {"roadcast_format": version.FORMAT_VERSION, "roadcast_store_id": store_id}
    root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    objects.put({_KEY: json.dumps(root, indent=2).encode()})


def check_store(objects: ObjectStore, store_id: str) -> int:
    """Return the store's format version. Raise unless the store exists and belongs to this database."""
    (root,) = objects.get([_KEY])
    if root is None:
        raise InputError(
            f"There is no store at {objects.url}. Check ROADCAST_STORE_URL, or run `roadcast init`."
        )
    found, owner = _parse_root(objects, root)
    if owner != store_id:
        raise InputError(
            f"The store at {objects.url} belongs to another database. "
            "Set ROADCAST_DATABASE_URL to that one, or ROADCAST_STORE_URL to an empty place."
        )
    return found


def refuse_newer_store(objects: ObjectStore) -> None:
    """Raise if the store has a newer format. A location that holds no store passes."""
    if (root := objects.get([_KEY])[0]) is not None:
        _parse_root(objects, root)


def refuse_newer_local_store(url: str) -> None:
    """Raise if a local store has a newer format, ignoring S3 stores and any other fault.

    This is for commands that may never touch the store, and so must neither wait for S3 nor fail without it.
    """
    if url.startswith("s3://"):
        return
    try:
        refuse_newer_store(ObjectStore(url))
    except version.FormatError:
        raise
    except RoadcastError:
        pass


def _parse_root(objects: ObjectStore, root: bytes) -> tuple[int, object]:
    """Return the format version and the store id. Of a newer root, only the version is read."""
    with suppress(ValueError, KeyError, TypeError):
        attributes = json.loads(root)["attributes"]
        found = int(attributes["roadcast_format"])
        version.refuse_newer(f"The store at {objects.url}", found)
        return found, attributes["roadcast_store_id"]
    raise InputError(f"{objects.url}/{_KEY} is not Roadcast's. Give the store a folder of its own.")
