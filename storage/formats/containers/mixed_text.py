"""Reading documents that claim to be UTF-8, but into which an operator has pasted Windows-1252."""

import codecs
import json

from sections.errors import InputError
from storage.formats import limits
from storage.formats.containers.streams import open_stream
from storage.formats.files import InputFile

_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}


class MixedDecoder:
    """Decodes UTF-8 chunk by chunk, and takes each byte that is not valid there as Windows-1252."""

    def __init__(self) -> None:
        self._utf8 = codecs.getincrementaldecoder("utf-8-sig")("surrogateescape")

    def decode(self, chunk: bytes) -> str:
        """Decode the next bytes. An empty chunk marks the end."""
        text = self._utf8.decode(chunk, not chunk)
        try:
            text.encode()
        except UnicodeEncodeError:
            return text.translate(_WINDOWS_1252)
        return text


def read_json(file: InputFile) -> object:
    """Parse a whole JSON document, or raise `InputError` if it is damaged or too large."""
    with open_stream(file) as stream:
        content = stream.read(limits.JSON_BYTES + 1) if stream else b""
    if len(content) > limits.JSON_BYTES:
        raise InputError(f"{file.name}: more than {limits.JSON_BYTES >> 20} MB of JSON. Use a part of it.")
    encoding = json.detect_encoding(content)
    is_wide = not encoding.startswith("utf-8")
    text = content.decode(encoding, "replace") if is_wide else MixedDecoder().decode(content)
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        place, cause = f", line {error.lineno}, column {error.colno}", error.msg
    except (ValueError, RecursionError):
        place, cause = "", "nested too deeply, or with too long a number"
    raise InputError(f"{file.name}{place}: the JSON is damaged or cut short ({cause}). Download it again.")
