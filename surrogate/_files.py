"""Reading text and writing files whole or not at all."""

import codecs
import errno
import os
import re
import uuid
from pathlib import Path

from surrogate.errors import InputError, SurrogateError

PathLike = str | os.PathLike[str]

DRAFT_SUFFIX = ".surrogate-draft"

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def marked_encoding(content: bytes) -> str:
    """The encoding that a byte-order mark announces; UTF-8 without one."""
    return next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")


def read_text(path: PathLike) -> str:
    content = read_bytes(path)
    try:
        return content.decode(marked_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}, is not UTF-8 text. Save it as UTF-8.") from None


def file_stem(name: str) -> str:
    """A user's name as part of a file name that stays in its folder on any system."""
    return re.sub(r'[\\/:*?"<>|]|^\.', "_", name)[:100]


def make_folder(path: PathLike) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot create the folder {path}: {error.strerror}. Choose another place."
        ) from None
    return Path(path)


def write_text(path: PathLike, text: str) -> None:
    """Replace `path` in one step, so that a crash leaves the old file or the new one."""
    target = Path(path)
    draft = make_folder(target.parent) / f".{uuid.uuid4().hex}{DRAFT_SUFFIX}"
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise (SurrogateError if error.errno == errno.ENOSPC else InputError)(
            f"Cannot write {target}: {error.strerror}. Free some space or choose another place."
        ) from None
    finally:
        draft.unlink(missing_ok=True)
