"""The street tiles under the page's map, and the policy that lets the browser fetch them and nothing else."""

from dataclasses import dataclass, field
from urllib.parse import urlsplit


@dataclass(frozen=True)
class StreetTiles:
    """The settings `tile_url` and `tile_attribution`. The URL may hold a key."""

    url: str = field(repr=False)
    attribution: str | None = None


def content_security_policy(tiles: StreetTiles | None) -> str:
    """Return the page's Content-Security-Policy, which opens no other host than that of the tiles."""
    policy = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:"
    if tiles is None:
        return policy
    address = urlsplit(tiles.url)
    origin = f"{address.scheme}://{address.netloc}"
    # MapLibre starts its worker from a blob, which the bundle makes of its own code.
    return f"{policy} {origin}; connect-src 'self' {origin}; worker-src blob:"
