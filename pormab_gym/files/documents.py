"""Versioned JSON documents: parsing them, and saying plainly what is wrong with one."""

import json
import re
from typing import Annotated, Any, TypeVar

import numpy as np
import pydantic

from .._util.errors import PormabError, check_choice
from . import limits
from .text import UNDECODED, PathLike, read_text

_TEXT = r'"(?:[^"\\]|\\.)*+"?'
BACKSLASH = "a backslash in JSON starts an escape, so write a path with / instead"


class Record(pydantic.BaseModel):
    """A JSON object with known keys, whose values are never coerced."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: object) -> object:
        if isinstance(data, dict):
            known = cls.model_fields
            for key in data:
                if key not in known:
                    check_choice("key", key, known)
        return data


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Whole = Annotated[int, pydantic.BeforeValidator(_whole)]  # many programs write 100 as 100.0
Model = TypeVar("Model", bound=Record)


def read_document(
    path: PathLike,
    model: type[Model],
    format_name: str,
    version: int,
    most_bytes: int = limits.FILE_BYTES,
) -> Model:
    """Read and validate a document. Messages leave out the path: wrap the call in `at(path)`."""
    return parse_document(read_text(path, most_bytes), model, format_name, version)


def parse_document(text: str, model: type[Model], format_name: str, version: int) -> Model:
    data = _parse(text)
    if not isinstance(data, dict) or data.get("format") != format_name:
        raise PormabError(
            f'is not a {format_name} file, which starts {{"format": "{format_name}", '
            f'"version": {version}, ...'
        )
    found = data["version"] = _whole(data.get("version"))
    if type(found) is not int or found < 1:
        raise PormabError(f'"version" must be a whole number; write "version": {version}')
    if found > version:
        raise PormabError(
            f"has format version {found}, and this release reads up to {version}; "
            "upgrade pormab-gym"
        )
    try:
        return model.model_validate(data)
    except pydantic.ValidationError as error:
        fault = error.errors(include_url=False)[0]
    where = _path(list(fault["loc"])) or "the top level"
    if isinstance(cause := fault.get("ctx", {}).get("error"), PormabError):
        raise PormabError(f"{where}: {cause}")
    if fault["type"] == "missing":
        raise PormabError(f"{where} is missing; add it")
    advice = "it should be an object" if fault["type"] == "model_type" else fault["msg"]
    raise PormabError(
        f"{where} is {json.dumps(fault['input'])[:60]}; {advice}".replace("Input", "it")
    )


def without_comments(text: str) -> str:
    """JSON from what people write: comments and trailing commas become spaces, so places stay."""

    def blank(match: re.Match[str]) -> str:
        if match[0].startswith("/*") and not match[0][2:].endswith("*/"):
            line = text.count("\n", 0, match.start()) + 1
            raise PormabError(f"line {line}: a comment is never closed; end it with */")
        return match[0] if match[0][0] == '"' else re.sub("[^\n]", " ", match[0])

    def trailing(match: re.Match[str]) -> str:
        before = match.start() - 1
        while before > 0 and match.string[before].isspace():
            before -= 1
        return " " if match[0] == "," and match.string[before] not in "[{,:" else match[0]

    plain = re.sub(rf"{_TEXT}|(?:#|//)[^\n]*|/\*(?s:.*?)(?:\*/|\Z)", blank, text)
    return re.sub(rf"{_TEXT}|,(?=\s*+[\]}}])", trailing, plain)


def _parse(text: str) -> object:
    if undecoded := UNDECODED.search(text):
        line = text.count("\n", 0, undecoded.start()) + 1
        raise PormabError(f"line {line} is not UTF-8, and its code page is unknown; save as UTF-8")
    if not text.strip():
        raise PormabError("is empty")
    structure = re.sub(_TEXT, "", text)
    marks = np.frombuffer(structure.encode(), dtype=np.uint8) | 0x20  # '[' becomes '{'
    brackets = marks[(marks == ord("{")) | (marks == ord("}"))]
    depth = np.cumsum(np.where(brackets == ord("{"), np.int8(1), np.int8(-1)), dtype=np.int32)
    if depth.max(initial=0) > limits.NESTING:
        raise PormabError(f"brackets nest more than {limits.NESTING} deep, which is the limit")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        cause = BACKSLASH if "escape" in error.msg else error.msg
        raise PormabError(
            f"line {error.lineno}, column {error.colno}: not valid JSON "
            f"at {text[error.pos : error.pos + 12]!r}: {cause}"
        ) from None
    except PormabError:
        raise
    except ValueError:
        raise PormabError("holds a number with thousands of digits; shorten it") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, value in pairs:
        if key in record:
            raise PormabError(f"the key {key!r} stands twice in one object; remove one")
        record[key] = value
    return record


def _path(parts: list[int | str]) -> str:
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in parts).lstrip(".")


def format_document(value: object, indent: str = "") -> str:
    """JSON with each row of numbers on a line of its own, as a person would lay it out."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = [f"{_scalar(key)}: {format_document(item, inner)}" for key, item in value.items()]
    elif isinstance(value, list) and value and isinstance(value[0], list | dict):
        lines = [format_document(item, inner) for item in value]
    else:
        return _scalar(value)
    opening, closing = "{}" if isinstance(value, dict) else "[]"
    return f"{opening}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{closing}"


def _scalar(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)
