"""Large replies that are compressed once, and sent to many."""

import gzip
import zlib

from fastapi import Request, Response


def compressed_reply(request: Request, gzipped: bytes, media_type: str = "application/json") -> Response:
    """Reply with already gzipped bytes: 304 if the client's ETag matches, and unzipped if it does not accept
    gzip.
    """
    headers = {"ETag": f'W/"{zlib.crc32(gzipped):x}-{len(gzipped):x}"', "Vary": "Accept-Encoding"}
    if request.headers.get("If-None-Match") == headers["ETag"]:
        return Response(status_code=304, headers=headers)
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        return Response(gzipped, media_type=media_type, headers=headers | {"Content-Encoding": "gzip"})
    return Response(gzip.decompress(gzipped), media_type=media_type, headers=headers)
