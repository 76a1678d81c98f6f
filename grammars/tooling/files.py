"""Reading text as users save it, and validating it against a schema."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from grammars.errors import CnncError, InputError

MAX_TEXT_BYTES = 64 << 20

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Schema(BaseModel):
    """An immutable record that refuses unknown fields."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


SchemaT = TypeVar("SchemaT", bound=BaseModel)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8-sig"


def read_text(path: Path, error: type[CnncError] = InputError, limit: int = MAX_TEXT_BYTES) -> str:
    """A file's text with plain newlines, from UTF-8, UTF-16 or UTF-32."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as cause:
        raise error(f"cannot read {path}: {cause.strerror}") from None
    if len(data) > limit:
        raise error(f"{path} is larger than the limit of {limit >> 20} MB for text")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as cause:
        line = data.count(b"\n", 0, cause.start) + 1
        raise error(f"{path}:{line}: not UTF-8 or UTF-16 text", "save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as cause:
        raise InputError(f"{path} is not valid TOML: {cause}") from None


def read_json(path: Path, error: type[CnncError] = InputError) -> Any:
    try:
        return json.loads(read_text(path, error))
    except (ValueError, RecursionError) as cause:
        raise error(f"{path} is not valid JSON: {cause}") from None


def validate(
    schema: type[SchemaT], data: object, source: object, error: type[CnncError] = InputError
) -> SchemaT:
    """`data` as a `schema`, or an error that names the first bad field of `source`."""
    try:
        return schema.model_validate(data)
    except ValidationError as cause:
        first = cause.errors()[0]
        field = ".".join(map(str, first["loc"]))
        reason = first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            reason = "unknown field"
        elif isinstance(first["input"], int | float | str):
            reason += f", not {first['input']!r}"
        raise error(f"{source}: {field}: {reason}" if field else f"{source}: {reason}") from None
