"""YAML configuration files."""

import os
import re
from itertools import chain
from typing import Any

import yaml

from torchkf._support.errors import InputError
from torchkf._support.text import read_text

MAX_CONFIG_BYTES = 1 << 20
MAX_CONFIG_DEPTH = 32
MAX_CONFIG_VALUES = 200_000


class _Loader(yaml.SafeLoader):
    """Plain data only. A repeated key is an error, where YAML readers usually keep the last in silence."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


# YAML 1.1 takes 1e-3 for text, 010 for eight and 1:30 for ninety. Numbers here are read as a person means them.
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


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a YAML mapping. Tabs count as spaces, and no tag builds an object."""
    text = read_text(path, max_bytes=MAX_CONFIG_BYTES).expandtabs(4)
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        _check_size(root, path)
        content = None if root is None else loader.construct_document(root)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}") from error
    except RecursionError as error:
        raise InputError(f"{path}: nested deeper than {MAX_CONFIG_DEPTH} levels") from error
    except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from error
    if content is None:
        return {}
    if not isinstance(content, dict) or not all(isinstance(key, str) for key in content):
        raise InputError(f"{path}: expected lines of the form 'key: value'")
    return content


def _check_size(root: yaml.Node | None, path: str | os.PathLike[str]) -> None:
    """Aliases and merges let a small file stand for a huge or endless tree, so it is measured before it is built."""
    level, count = [root], 0
    for _ in range(MAX_CONFIG_DEPTH):
        below: list[yaml.Node | None] = []
        for node in level:
            if isinstance(node, yaml.CollectionNode):
                below.extend(chain.from_iterable(node.value) if isinstance(node, yaml.MappingNode) else node.value)
                count += len(node.value)
                if count > MAX_CONFIG_VALUES:
                    raise InputError(f"{path}: expands to more than {MAX_CONFIG_VALUES:,} values")
        if not below:
            return
        level = below
    raise InputError(f"{path}: nested deeper than {MAX_CONFIG_DEPTH} levels")
