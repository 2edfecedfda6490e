"""Versioned JSON documents, such as problem files, result files and checkpoints' settings.

A document is an object with the keys `"format"` and `"version"`, whose schema is a `Record`. This
module parses one, says plainly what is wrong with it, and lays one out for people to read.
"""

import json
import re
from typing import Annotated, Any, TypeVar

import numpy as np
import pydantic

from .._util.errors import PormabError, check_choice
from . import limits
from .text import UNDECODED, PathLike, read_text

# This matches a JSON string, even one that is never closed.
_STRING = r'"(?:[^"\\]|\\.)*+"?'
# This matches a comment in any of the three styles, even one that is never closed.
_COMMENT = r"(?:#|//)[^\n]*|/\*(?s:.*?)(?:\*/|\Z)"
# This matches a comma that only white space separates from a closing bracket.
_COMMA_BEFORE_BRACKET = r",(?=\s*+[\]}])"

# This is the advice for a Windows path that was pasted into JSON.
BACKSLASH_ADVICE = "a backslash in JSON starts an escape, so write a path with / instead"


class Record(pydantic.BaseModel):
    """A JSON object with known keys, whose values are never coerced to another type."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: object) -> object:
        """Refuse an unknown key before pydantic does, so that the error suggests the right one."""
        if isinstance(data, dict):
            fields = cls.model_fields
            for key in data:
                if key not in fields:
                    check_choice("key", key, fields)
        return data


def _int_if_whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


# A whole number may be written with a point, since many programs write 100 as 100.0.
WholeNumber = Annotated[int, pydantic.BeforeValidator(_int_if_whole)]
Model = TypeVar("Model", bound=Record)


def read_document(
    path: PathLike,
    model: type[Model],
    format_name: str,
    version: int,
    most_bytes: int = limits.FILE_BYTES,
) -> Model:
    """Read a file and `parse_document`. Errors leave out the path, so call this in `at(path)`."""
    return parse_document(read_text(path, most_bytes), model, format_name, version)


def parse_document(text: str, model: type[Model], format_name: str, version: int) -> Model:
    """Parse and validate a document of this format, in any version up to `version`."""
    data = _parse_json(text)
    if not isinstance(data, dict) or data.get("format") != format_name:
        raise PormabError(
            f'is not a {format_name} file, which starts {{"format": "{format_name}", '
            f'"version": {version}, ...'
        )
    file_version = data["version"] = _int_if_whole(data.get("version"))
    if type(file_version) is not int or file_version < 1:
        raise PormabError(f'"version" must be a whole number; write "version": {version}')
    if file_version > version:
        raise PormabError(
            f"has format version {file_version}, and this release reads up to {version}; "
            "upgrade pormab-gym"
        )
    try:
        return model.model_validate(data)
    except pydantic.ValidationError as error:
        raise PormabError(_describe_first_fault(error)) from None


def _describe_first_fault(error: pydantic.ValidationError) -> str:
    fault = error.errors(include_url=False)[0]
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in fault["loc"])
    place = "".join(steps).lstrip(".") or "the top level"
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, PormabError):
        return f"{place}: {cause}"
    if fault["type"] == "missing":
        return f"{place} is missing; add it"
    advice = "it should be an object" if fault["type"] == "model_type" else fault["msg"]
    return f"{place} is {json.dumps(fault['input'])[:60]}; {advice}".replace("Input", "it")


def without_comments(text: str) -> str:
    """Turn comments and trailing commas into spaces, so that errors keep their line and column."""

    def blank_comment(match: re.Match[str]) -> str:
        piece = match.group()
        if piece.startswith("/*") and not piece.removeprefix("/*").endswith("*/"):
            line = _line_number(text, match.start())
            raise PormabError(f"line {line}: a comment is never closed; end it with */")
        return piece if piece.startswith('"') else re.sub("[^\n]", " ", piece)

    def blank_trailing_comma(match: re.Match[str]) -> str:
        if match.group() != ",":
            return match.group()
        previous = match.start() - 1
        while previous > 0 and match.string[previous].isspace():
            previous -= 1
        # A comma that follows no value, as in `[,]`, is left for the parser to refuse.
        return "," if match.string[previous] in "[{,:" else " "

    # Both patterns also match strings, so that nothing inside a string is changed.
    uncommented = re.sub(f"{_STRING}|{_COMMENT}", blank_comment, text)
    return re.sub(f"{_STRING}|{_COMMA_BEFORE_BRACKET}", blank_trailing_comma, uncommented)


def _line_number(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _parse_json(text: str) -> object:
    if undecoded := UNDECODED.search(text):
        line = _line_number(text, undecoded.start())
        raise PormabError(f"line {line} is not UTF-8, and its code page is unknown; save as UTF-8")
    if not text.strip():
        raise PormabError("is empty")
    if _nesting_depth(text) > limits.NESTING:
        raise PormabError(f"brackets nest more than {limits.NESTING} deep, which is the limit")
    try:
        return json.loads(text, object_pairs_hook=_object_without_repeats)
    except json.JSONDecodeError as error:
        cause = BACKSLASH_ADVICE if "escape" in error.msg else error.msg
        raise PormabError(
            f"line {error.lineno}, column {error.colno}: not valid JSON "
            f"at {text[error.pos : error.pos + 12]!r}: {cause}"
        ) from None
    except PormabError:
        raise
    except ValueError:  # Python refuses to convert a very long integer.
        raise PormabError("holds a number with thousands of digits; shorten it") from None


def _nesting_depth(text: str) -> int:
    """How deep the brackets outside strings nest. The JSON parser would recurse that deep."""
    outside_strings = np.frombuffer(re.sub(_STRING, "", text).encode(), dtype=np.uint8)
    characters = outside_strings | 0x20  # This turns square brackets into curly ones.
    brackets = characters[(characters == ord("{")) | (characters == ord("}"))]
    changes = np.where(brackets == ord("{"), np.int8(1), np.int8(-1))
    return int(np.cumsum(changes, dtype=np.int32).max(initial=0))


def _object_without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, value in pairs:
        if key in record:
            raise PormabError(f"the key {key!r} stands twice in one object; remove one")
        record[key] = value
    return record


def format_document(value: object, indent: str = "") -> str:
    """Write JSON as a person would lay it out, with each row of numbers on one line."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        opening, closing = "{}"
        lines = [f"{_inline(key)}: {format_document(item, inner)}" for key, item in value.items()]
    elif isinstance(value, list) and value and isinstance(value[0], list | dict):
        opening, closing = "[]"
        lines = [format_document(item, inner) for item in value]
    else:
        return _inline(value)
    return f"{opening}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{closing}"


def _inline(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)
