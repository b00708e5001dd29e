"""`backup` and `restore`: the database and the store as they were at one moment."""

import json
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from jobs.init import init
from jobs.runtime.workspace import Workspace
from sections.errors import InputError
from storage import version
from storage.arrays.root import check_store
from storage.database import dumps
from storage.database.connection import fetch_scalar
from storage.database.migrations import require_schema
from storage.database.pg_archives import convert_archive
from storage.database.tables.store import load_store
from storage.objects import ObjectInfo, ObjectStore

_MANIFEST, _DUMP, _STORE = "backup.json", "database.zip", "store/"
_PG_ARCHIVE = "database.dump"
"""What a backup of release 0.1 has in place of the dump."""
_RESTORE_MARKER = ".restoring"
"""Marks a store that holds nothing but an unfinished restore, and so may be overwritten."""
_BATCH_OBJECTS = 64


def backup(workspace: Workspace, destination: str) -> int:
    """Copy the store and dump the database to `destination`, and return the number of objects copied.

    Cycles go on meanwhile, and ingest waits only while the last changes are copied. A store of an earlier
    format is backed up as it is.
    """
    with workspace.database.snapshot() as connection:
        require_schema(connection)
        identity = load_store(connection)
    if identity is None:
        raise InputError("The store was never completed. Run `roadcast init FOLDER --timezone TZ`.")
    store, copy = ObjectStore(workspace.settings.store), ObjectStore(destination, "backup")
    check_store(store, identity.store_id)
    if copy.list_objects("") or copy.is_within(store):
        raise InputError(f"{destination}: a backup needs a new or empty place, outside the store.")
    early = _list_objects(store)
    _copy(workspace, store, "", copy, _STORE, early)
    with TemporaryDirectory(prefix="roadcast-backup-") as scratch:
        with ExitStack() as stack:
            with workspace.database.lock("writing"):
                snapshot = stack.enter_context(dumps.dump_snapshot(workspace.database))
                final = _list_objects(store)
                changed = [key for key, listed in final.items() if early.get(key) != listed]
                _copy(workspace, store, "", copy, _STORE, changed)
            with workspace.progress.busy("Dumping the database"):
                dumps.dump(snapshot, Path(scratch, _DUMP))
        copy.upload(Path(scratch, _DUMP), _DUMP)
    for key in early.keys() - final.keys():
        copy.remove(_STORE + key)
    sizes = {key: listed.size for key, listed in copy.list_objects("").items()}
    manifest = {
        # Even for a store of an earlier format, whose own release could not read this dump.
        "format": version.FORMAT_VERSION,
        "made_at": datetime.now(UTC).isoformat(),
        "store_id": identity.store_id,
        "sizes": sizes,
    }
    copy.put({_MANIFEST: json.dumps(manifest).encode()})
    return len(final)


def require_backup(source: str) -> tuple[str, dict[str, int]]:
    """Check that a backup is complete, and return its store's id and the size of each file.

    The manifest is written last, so an unfinished backup has no manifest.
    """
    copy = ObjectStore(source, "backup")
    try:
        manifest = json.loads(copy.get([_MANIFEST])[0] or b"")
        # Check the format first: a newer manifest may lack every other key.
        version.refuse_newer(f"The backup at {source}", int(manifest["format"]))
        store_id, sizes = str(manifest["store_id"]), dict(manifest["sizes"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{source}: not a finished backup, as it has no readable {_MANIFEST}.") from None
    held = copy.list_objects("")
    for key, size in sizes.items():
        if key not in held or held[key].size != size:
            raise InputError(f"{source}: the backup is incomplete; {key} is missing or cut short.")
    return store_id, sizes


def restore(workspace: Workspace, source: str, upgrade: bool = True) -> int:
    """Load a backup into an empty database and store, and return the number of objects copied.

    Without `upgrade`, the store keeps the format that it had. An interrupted restore can be run again.
    """
    store_id, sizes = require_backup(source)
    store, copy = ObjectStore(workspace.settings.store), ObjectStore(source, "backup")
    with workspace.database.snapshot() as connection:
        if fetch_scalar(connection, "SELECT to_regnamespace('internal')") is not None:
            raise InputError(
                "The database already holds a store. Restore into a new database, or a new --home."
            )
    if store.list_objects("") and not _has_unfinished_restore(store, store_id):
        raise InputError(f"{store.url} is not empty. Point ROADCAST_STORE_URL at an empty place.")
    keys = [key.removeprefix(_STORE) for key in sizes if key.startswith(_STORE)]
    with TemporaryDirectory(prefix="roadcast-backup-") as scratch:
        path = Path(scratch, _DUMP)
        with workspace.progress.busy("Reading the dump"):
            contents = _fetch_dump(copy, _PG_ARCHIVE if _PG_ARCHIVE in sizes else _DUMP, path)
        store.put({_RESTORE_MARKER: store_id.encode()})
        _copy(workspace, copy, _STORE, store, "", keys)
        with workspace.progress.busy("Loading the dump"):
            dumps.load_dump(workspace.database, path, contents)
    store.remove(_RESTORE_MARKER)
    if upgrade or contents.format == version.FORMAT_VERSION:
        init(workspace, None, None, None)
    return len(keys)


def _fetch_dump(copy: ObjectStore, key: str, path: Path) -> dumps.Contents:
    """Download the backup's dump to `path`, converting an archive of release 0.1, and check it."""
    label = f"{copy.url}/{key}"
    copy.download(key, path.with_name(key))
    if key == _PG_ARCHIVE:
        convert_archive(path.with_name(key), path, label)
        path.with_name(key).unlink()
    return dumps.check_dump(path, label)


def _has_unfinished_restore(store: ObjectStore, store_id: str) -> bool:
    return store.get([_RESTORE_MARKER]) == [store_id.encode()]


def _list_objects(store: ObjectStore) -> Mapping[str, ObjectInfo]:
    return store.list_objects("", skip=lambda name: name.startswith("."))


def _copy(
    workspace: Workspace,
    source: ObjectStore,
    source_prefix: str,
    target: ObjectStore,
    target_prefix: str,
    keys: Collection[str],
) -> None:
    """Copy the objects `keys` from one prefix to another, skipping any that were deleted since they were listed."""
    ordered, firsts = sorted(keys), range(0, len(keys), _BATCH_OBJECTS)
    for first in workspace.progress.track(firsts, "Copying", len(firsts)):
        batch = ordered[first : first + _BATCH_OBJECTS]
        found = zip(batch, source.get([source_prefix + key for key in batch]), strict=True)
        target.put({target_prefix + key: data for key, data in found if data is not None})
