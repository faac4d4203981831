"""Reading of text in any Unicode encoding, and atomic writing of files."""

import codecs
import contextlib
import errno
import os
import re
import time
import uuid
from pathlib import Path

from surrogate.errors import InputError, SurrogateError, warn

PathLike = str | os.PathLike[str]

DRAFT_SUFFIX = ".surrogate-draft"

_PAUSES = (0.05, 0.15, 0.3)  # seconds; a virus scanner or an indexer locks a file only briefly
_MAX_SPARE_NAMES = 20

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike) -> bytes:
    """Return a file's content, or raise an InputError that names the path."""
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def marked_encoding(content: bytes) -> str:
    """Return the encoding that a byte-order mark announces, or UTF-8 if there is no mark."""
    return next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8-sig")


def read_text(path: PathLike) -> str:
    """Return a file's text, decoded as its byte-order mark says."""
    content = read_bytes(path)
    try:
        return content.decode(marked_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}, is not UTF-8 text. Save it as UTF-8.") from None


def file_stem(name: str) -> str:
    """Return a user's name as part of a file name that stays in its folder on any system."""
    return re.sub(r'[\\/:*?"<>|]|^\.', "_", name)[:100]


def make_folder(path: PathLike) -> Path:
    """Create a folder and its parents, unless they exist, and return its path."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot create the folder {path}: {error.strerror}. Choose another place."
        ) from None
    return Path(path)


def discard(path: Path) -> None:
    """Remove an outdated output. A locked file stays, and `write_text` warns of it later."""
    with contextlib.suppress(PermissionError):
        path.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Replace a file atomically, so that a crash leaves the old content or the new.

    If another program has locked the file, as Excel does on Windows, the text is written beside it
    with a warning.
    """
    target = Path(path)
    draft = make_folder(target.parent) / f".{uuid.uuid4().hex}{DRAFT_SUFFIX}"
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        written = _replace_or_rename(draft, target)
    except OSError as error:
        raise (SurrogateError if error.errno == errno.ENOSPC else InputError)(
            f"Cannot write {target}: {error.strerror}. Free some space or choose another place."
        ) from None
    finally:
        draft.unlink(missing_ok=True)
    if written != target:
        warn(
            f"{target} is open in another program or protected, so it still has its old content. "
            f"The new content is in {written.name}. Close the file before the next run."
        )


def _replace_or_rename(draft: Path, target: Path) -> Path:
    """Move the draft to `target`, or else to a spare name beside it, and return the new path."""
    for pause in _PAUSES:
        try:
            return draft.replace(target)
        except PermissionError:
            if not target.is_file():
                raise
            time.sleep(pause)
    # A file that has a spare name already may be the user's, so none is replaced.
    for number in range(1, _MAX_SPARE_NAMES + 1):
        spare = target.with_stem(f"{target.stem} ({number})")
        if not spare.exists():
            return draft.replace(spare)
    return draft.replace(target)
