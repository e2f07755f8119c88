"""YAML configuration files. They hold plain data: no tag builds an object."""

import os
import re
from collections.abc import Collection
from itertools import chain
from typing import Any, NamedTuple

import yaml

from torchkf._support.errors import InputError, did_you_mean
from torchkf._support.text import read_text

MAX_CONFIG_BYTES = 1 << 20
MAX_CONFIG_DEPTH = 32
MAX_CONFIG_VALUES = 200_000


class _Loader(yaml.SafeLoader):
    """YAML 1.1 takes 1e-3 for text, 010 for eight and 1:30 for ninety. This reads numbers as a person means them."""


_INT, _FLOAT, _DATE = (f"tag:yaml.org,2002:{name}" for name in ("int", "float", "timestamp"))
_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag not in (_INT, _FLOAT, _DATE)]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_INT, re.compile(r"[-+]?\d+$"), list("-+0123456789"))
_Loader.add_implicit_resolver(
    _FLOAT, re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|\.inf)$", re.IGNORECASE), list("-+.0123456789")
)
_Loader.add_constructor(_INT, lambda _, node: int(node.value))


class ConfigEntry(NamedTuple):
    """What a file gives for one key."""

    value: Any
    words: list[str] | None  # a single value or a flat list as it was typed, so that a name like 007 stays itself
    place: str  # file and line, for messages


def read_config(path: str | os.PathLike[str], keys: Collection[str]) -> dict[str, ConfigEntry]:
    """Read a mapping that may have any of ``keys``, spelt as `match_key` allows. A key with no value is left out."""
    root, content = _parse(read_text(path, max_bytes=MAX_CONFIG_BYTES).expandtabs(4), str(path))
    if content is None:
        return {}
    if not isinstance(root, yaml.MappingNode) or not isinstance(content, dict):
        raise InputError(f"{path}: expected lines of the form 'key: value', with a space after the colon")
    entries = {}
    for name, node in root.value:
        place = f"{path}, line {name.start_mark.line + 1}"
        key = match_key(name.value, keys, place)
        if key in entries:
            raise InputError(f"{place}: '{name.value}' is given twice")
        items = node.value if isinstance(node, yaml.SequenceNode) else [node]
        flat = all(isinstance(item, yaml.ScalarNode) for item in items)
        entries[key] = ConfigEntry(content.get(name.value), [_word(item) for item in items] if flat else None, place)
    return {key: entry for key, entry in entries.items() if entry.value is not None}


def read_value(text: str, source: str) -> Any:
    """One value, such as ``1e-3`` or ``[16, 16]``, read as it would be in a file."""
    return _parse(text, source)[1]


def fold_key(written: object) -> str:
    """Keys may have capitals, and hyphens for underscores."""
    return str(written).strip().lower().replace("-", "_")


def match_key(written: object, keys: Collection[str], place: str) -> str:
    """The one of ``keys`` that is meant."""
    key = fold_key(written)
    if key not in keys:
        raise InputError(f"{place}: unknown key '{written}'{did_you_mean(key, keys)}")
    return key


def _word(node: yaml.Node) -> str:
    if node.tag == _FLOAT:
        return re.sub(r"\.(?=inf)", "", node.value, flags=re.IGNORECASE)
    # In a flag the shell would have done this.
    return os.path.expanduser(node.value) if node.value.startswith("~/") else node.value


def _parse(text: str, source: str) -> tuple[yaml.Node | None, Any]:
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        _check_tree(root, source)
        return root, None if root is None else loader.construct_document(root)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: {error.problem}") from error
    except RecursionError as error:
        raise InputError(f"{source}: nested deeper than {MAX_CONFIG_DEPTH} levels") from error
    except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from error


def _check_tree(root: yaml.Node | None, source: str) -> None:
    """Aliases and merges let a small file stand for a huge or endless tree, so it is measured before it is built."""
    level, count = [root], 0
    for _ in range(MAX_CONFIG_DEPTH):
        below: list[yaml.Node | None] = []
        for node in level:
            if isinstance(node, yaml.MappingNode):
                _check_repeats(node, source)
            if isinstance(node, yaml.CollectionNode):
                below.extend(chain.from_iterable(node.value) if isinstance(node, yaml.MappingNode) else node.value)
                count += len(node.value)
                if count > MAX_CONFIG_VALUES:
                    raise InputError(f"{source}: expands to more than {MAX_CONFIG_VALUES:,} values")
        if not below:
            return
        level = below
    raise InputError(f"{source}: nested deeper than {MAX_CONFIG_DEPTH} levels")


def _check_repeats(mapping: yaml.MappingNode, source: str) -> None:
    """Of a repeated key, YAML readers keep the last value in silence."""
    seen = set()
    for key, _ in mapping.value:
        if isinstance(key, yaml.ScalarNode):
            if key.value in seen:
                raise InputError(f"{source}, line {key.start_mark.line + 1}: '{key.value}' is given twice")
            seen.add(key.value)
