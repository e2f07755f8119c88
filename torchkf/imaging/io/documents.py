"""Checked access to JSON documents."""

import json
import re
from typing import Any

import numpy as np

from torchkf._support.errors import InputError

MAX_JSON_BYTES = 1 << 28
_COMMENT_LINE = re.compile(r"^[ \t]*(#|//).*", re.MULTILINE)


def parse_json(text: str, name: str) -> Any:
    """Parse JSON. Keys are put in lower case, comment lines are passed over, and a repeated key is an error."""

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content = {key.strip().lower(): value for key, value in pairs}
        if len(content) < len(pairs):
            raise InputError(f"{name}: an object gives the same key twice")
        return content

    try:
        return json.loads(_COMMENT_LINE.sub("", text), object_pairs_hook=mapping)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: truncated or invalid JSON: {error.msg}") from error
    except RecursionError as error:
        raise InputError(f"{name}: the JSON is nested too deeply") from error
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{name}: invalid JSON: a number is too long") from error


def member(content: Any, key: str, where: str) -> Any:
    """The value of a key that must be there."""
    if not isinstance(content, dict) or key not in content:
        raise InputError(f"{where}: no '{key}'")
    return content[key]


def items(content: Any, where: str) -> list[Any]:
    """A value that must be a list."""
    if not isinstance(content, list):
        raise InputError(f"{where}: expected a list")
    return content


def number(content: Any, key: str, where: str) -> float:
    """The value of a key that must be one number; null is NaN."""
    return float(numbers(content, key, where, dimensions=0))


def numbers(content: Any, key: str, where: str, *, dimensions: int) -> np.ndarray:
    """The value of a key that must be a regular array of numbers; null is NaN."""
    value = member(content, key, where)
    problem = f"{where}: '{key}' must be {('a number', 'a list of numbers', 'a table of numbers')[dimensions]}"
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(problem) from error
    if array.ndim != dimensions or isinstance(value, bool):
        raise InputError(problem)
    return array
