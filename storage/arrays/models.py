"""The shipped model, and the trained ones that are kept in the store beside the history, for the workers."""

from collections.abc import Collection
from functools import cache, lru_cache
from hashlib import sha256
from pathlib import Path

from sections.errors import RoadcastError
from sections.learning.model import Model, model_from_bytes
from storage import version
from storage.objects import ObjectStore

SHIPPED_MODEL_PATH = Path(__file__).with_name("shipped_model.npz")
"""Written by `python -m benchmarks.training.speed_model`."""


@cache
def shipped_model() -> Model:
    """Return the model that comes with Roadcast, trained on five real networks."""
    return model_from_bytes(SHIPPED_MODEL_PATH.read_bytes())


def model_key(data: bytes) -> str:
    """Return the store key of a serialised model, made of its content's hash and the format version.

    A worker's cached copy is therefore never stale, and damage is noticed.
    """
    return f"{_content_name(data)}.format-{version.FORMAT_VERSION}.npz"


def _content_name(data: bytes) -> str:
    return f"models/{sha256(data).hexdigest()[:32]}"


def save_model(objects: ObjectStore, data: bytes) -> None:
    objects.put({model_key(data): data})


@lru_cache(maxsize=4)
def load_model(store_url: str, key: str, unsaved: bytes | None = None) -> Model:
    """Read and verify a stored model, caching the last few.

    `unsaved` holds the bytes of a candidate model that is being evaluated and is not yet in the store.
    """
    stem, _, stored_format = key.removesuffix(".npz").partition(".format-")
    version.refuse_newer(f"the model {store_url}/{key}", int(stored_format or 0))
    data = unsaved or ObjectStore(store_url).get([key])[0]
    if data is None or _content_name(data) != stem:
        raise RoadcastError(f"the model {store_url}/{key} is {'missing' if data is None else 'damaged'}")
    try:
        return model_from_bytes(data)
    except (KeyError, TypeError, ValueError) as error:
        raise RoadcastError(
            f"the model {store_url}/{key} cannot be read by this version of Roadcast"
        ) from error


def remove_other_models(objects: ObjectStore, kept: Collection[str]) -> None:
    """Delete every stored model whose key is not in `kept`."""
    for key in objects.list_objects("models").keys() - kept:
        objects.remove(key)
