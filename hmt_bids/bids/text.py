"""The one place where bytes from the data set become text, however an editor saved them."""

import codecs
import json
from pathlib import Path
from typing import Any

from hmt_bids.core.errors import BadDataError, MissingInputError
from hmt_bids.core.notes import Code, Note, warn

#: UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")


def read_bytes(path: Path, limit: int = -1) -> bytes:
    """The first ``limit`` bytes of a file, or all of them. A file whose content is elsewhere is refused."""
    fetch = f"Fetch it, for example with `datalad get {path}`."
    try:
        with path.open("rb") as file:
            content = file.read(limit)
    except FileNotFoundError:
        if path.is_symlink():
            raise MissingInputError(f"{path}: is a link to content that is not here. {fetch}") from None
        raise MissingInputError(f"{path}: does not exist. Check the path.") from None
    except OSError as error:
        raise MissingInputError(
            f"{path}: cannot be read ({error.strerror}). Check its permissions."
        ) from None
    if content.startswith(_POINTERS):
        raise MissingInputError(f"{path}: is a git-annex or LFS pointer, not the content. {fetch}")
    return content


def read_text(path: Path, warnings: list[Note]) -> str:
    """A file's text, without byte-order mark and with ``\\n`` ending its lines."""
    content = read_bytes(path)
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise BadDataError(f"{path}: is not valid {encoding.upper()} text. Save it as UTF-8.") from None
        text = content.decode("cp1252", errors="replace")
        warn(
            warnings,
            Code.TEXT_ENCODING,
            f"{path.name} is not UTF-8 and was read as Windows-1252. If accented letters look wrong, save it as "
            "UTF-8.",
        )
    if "\0" in text:
        raise BadDataError(f"{path}: holds binary data where text was expected. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: Path, warnings: list[Note] | None = None) -> dict[str, Any]:
    """The object in a JSON file."""
    try:
        value = json.loads(read_text(path, [] if warnings is None else warnings))
    except json.JSONDecodeError as error:
        raise BadDataError(
            f"{path}: is not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}). "
            "Look there for a stray comma, a decimal comma, a comment or curly quotes."
        ) from None
    if not isinstance(value, dict):
        raise BadDataError(f"{path}: holds a JSON {type(value).__name__}. Expected one object in braces.")
    return value


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of the first letters, which are ASCII.
    if content[1:4:2] == b"\0\0":
        return "utf-16-le"
    if content[0:3:2] == b"\0\0":
        return "utf-16-be"
    return "utf-8"
