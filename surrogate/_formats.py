"""Versioned JSON files, which are validated in full before they are used."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from surrogate._files import PathLike, read_text, write_text
from surrogate.errors import InputError

T = TypeVar("T")


class Strict(BaseModel):
    """A schema of stored data that refuses unknown keys, NaN and infinities."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def require(condition: object, reason: str) -> None:
    """Raise a ValueError unless the condition is true. `load_json` reports the file as damaged."""
    if not condition:
        raise ValueError(reason)


def require_version(source: object, version: int, newest: int) -> None:
    """Raise an InputError if a file's format version is later than this release can read."""
    if version > newest:
        raise InputError(
            f"{source} has format version {version}, and this soc-surrogate reads up to {newest}. "
            "Upgrade soc-surrogate."
        )


def file_content(kind: str, version: int, data: BaseModel | dict[str, Any]) -> dict[str, Any]:
    """Return the whole content of a file: its format, its version and the data."""
    keys = data.model_dump(mode="json") if isinstance(data, BaseModel) else data
    return {"format": f"soc-{kind}", "version": version, **keys}


def write_json(path: PathLike, content: dict[str, Any]) -> None:
    """Write JSON with one line for each top-level key."""
    lines = (f' "{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in content.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def save_json(path: PathLike, kind: str, version: int, data: BaseModel | dict[str, Any]) -> None:
    """Write the data as a file of this kind and version."""
    write_json(path, file_content(kind, version, data))


def load_json(path: PathLike, kind: str, newest: int, build: Callable[[dict[str, Any]], T]) -> T:
    """Read a file of this kind, and return what `build` makes of its content.

    `build` gets all keys but the format and the version, and raises ValueError if they are
    inconsistent.
    """
    text = read_text(path)
    try:
        content = json.loads(text)
        if not isinstance(content, dict) or content.pop("format", None) != f"soc-{kind}":
            raise InputError(f"{path} is not a {kind} file. Check the path.")
        version = content.pop("version", None)
        require(type(version) is int and version >= 1, "it has no valid version")
        require_version(path, version, newest)
        return build(content)
    except InputError:
        raise
    except ValidationError as error:
        first = error.errors()[0]
        reason = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except (ValueError, RecursionError) as error:
        reason = str(error)
    raise InputError(f"{path} is damaged ({reason}). Restore it from a copy or make it again.")
