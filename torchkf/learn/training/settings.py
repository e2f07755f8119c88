"""The configuration of a training run, as plain data."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchkf._support.config import fold_key, match_key, read_config
from torchkf._support.errors import InputError, did_you_mean

Config = str | os.PathLike[str] | Mapping[str, Any]

SECTIONS = ("model", "data", "trainer")
PRESETS = Path(__file__).parents[1] / "presets"

# One file serves both commands, so each ignores the other's keys.
_KEYS: dict[str, type] = {
    **dict.fromkeys(SECTIONS, dict),
    **dict.fromkeys(("output", "initial", "checkpoint", "summary", "device"), str),
    **dict.fromkeys(("quiet", "resume", "overwrite"), bool),
    "seed": int,
}
_KINDS = {dict: "a section of keys and values", str: "text", bool: "true or false", int: "a whole number"}


def load_settings(config: Config, overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """The file's content with ``overrides``, whose keys are paths such as "trainer.max_epochs", put in."""
    source = name_of(config)
    settings = _tidied(config if isinstance(config, Mapping) else _read(file_of(config)), source)
    for path, value in (overrides or {}).items():
        _assign(settings, path, value)
    settings = {match_key(key, _KEYS, source): value for key, value in settings.items() if value is not None}
    for key, value in settings.items():
        if type(value) is not _KEYS[key]:
            raise InputError(f"{source}: '{key}' must be {_KINDS[_KEYS[key]]}, not {value!r}")
    for key in ("model", "data"):
        if key not in settings:
            raise InputError(f"{source}: the section '{key}' is missing")
    return settings


def preset_names() -> list[str]:
    """The configurations that the package ships."""
    return sorted(path.stem for path in PRESETS.glob("*.yaml"))


def file_of(config: str | os.PathLike[str]) -> Path:
    """The file of that name or, where there is none, the shipped preset."""
    name, presets = os.fspath(config), preset_names()
    if os.path.isfile(name) or not re.fullmatch(r"[\w-]+", name):
        return Path(name)
    if fold_key(name) not in presets:
        raise InputError(
            f"{name}: no such file, nor one of the presets {', '.join(presets)}{did_you_mean(name, presets)}"
        )
    return PRESETS / f"{fold_key(name)}.yaml"


def name_of(config: Config) -> str:
    """What messages call a configuration."""
    return "config" if isinstance(config, Mapping) else str(config)


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    return {
        key: words[0] if _KEYS[key] is str and words and not isinstance(value, list) else value
        for key, (value, words, _) in read_config(path, _KEYS).items()
    }


def _is_foreign(section: Mapping[str, Any]) -> bool:
    """Whether the section calls somebody else's code, whose arguments must reach it exactly as they are written."""
    return "." in str(section.get("class_path", "")) and not str(section["class_path"]).startswith("torchkf.")


def _tidied(value: Any, source: str, *, fold: bool = True) -> Any:
    """A copy in dictionaries, lists and text, with the keys of torchkf's own options in one spelling."""
    if hasattr(value, "tolist"):  # an array or a tensor, from Python
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_tidied(item, source, fold=fold) for item in value]
    if not isinstance(value, Mapping):
        return os.fspath(value) if isinstance(value, os.PathLike) else value
    named = {fold_key(key) if fold else key: item for key, item in value.items()}
    if len(named) < len(value):
        raise InputError(f"{source}: a key is given twice among {', '.join(map(str, value))}")
    return {key: _tidied(item, source, fold=fold and not _is_foreign(named)) for key, item in named.items()}


def _assign(settings: dict[str, Any], path: str, value: Any) -> None:
    """Set a nested key. As on LightningCLI's command line, "init_args" may be left out of the path."""
    node, keys, fold = settings, path.split("."), True
    for depth, written in enumerate(keys, 1):
        fold = fold and not _is_foreign(node)
        key = fold_key(written) if fold else written
        if "class_path" in node and key not in ("class_path", "init_args"):
            node = _section(node, "init_args", path)
        if depth == len(keys):
            node[key] = _tidied(value, path, fold=fold)
        else:
            node = _section(node, key, path)


def _section(node: dict[str, Any], key: str, path: str) -> dict[str, Any]:
    if node.get(key) is None:
        node[key] = {}
    if not isinstance(node[key], dict):
        raise InputError(f"cannot set '{path}': '{key}' is not a section")
    return node[key]
