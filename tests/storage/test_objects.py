"""A late write to S3, by a process that has lost its lock."""

import errno

import pytest
import s3fs

from sections.errors import RoadcastError
from storage.objects import ObjectStore
from tests.s3_server import s3_bucket, s3_variables  # noqa: F401 (fixtures)


@pytest.fixture
def objects(s3_bucket):  # noqa: F811
    objects = ObjectStore(f"{s3_bucket}/store")
    objects.put({"held": b"old"})
    return objects


@pytest.mark.parametrize("key", ["held", "new"])
def test_a_late_write_does_not_undo_the_next_writers(objects, key):
    late = objects.prepare_put({key: b"late"})
    objects.prepare_put({key: b"next"})()
    with pytest.raises(RoadcastError, match="another process has written"):
        late()
    assert objects.get([key]) == [b"next"]


def test_a_write_that_is_sent_twice_succeeds(objects):
    put = objects.prepare_put({"held": b"1", "new": b"2"})
    put()
    put()
    assert objects.get(["held", "new", "absent"]) == [b"1", b"2", None]


def test_a_server_without_conditional_writes_is_still_written_to(objects, monkeypatch):
    put, real = objects.prepare_put({"held": b"1", "new": b"2"}), s3fs.S3FileSystem._call_s3

    async def call(self, method, *arguments, **options):
        if options.keys() & {"IfMatch", "IfNoneMatch"}:
            raise OSError(errno.ENOSYS, "Not implemented")
        return await real(self, method, *arguments, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", call)
    put()
    assert objects.get(["held", "new"]) == [b"1", b"2"]
