"""The configuration of a training run, as plain data."""

import difflib
import os
from collections.abc import Mapping
from typing import Any

from torchkf._support.config import read_config
from torchkf._support.errors import InputError

Config = str | os.PathLike[str] | Mapping[str, Any]

SECTIONS = ("seed_everything", "model", "data", "trainer")
OPTIONS: dict[str, type] = dict.fromkeys(("output", "initial", "checkpoint", "summary", "device"), str)
OPTIONS |= dict.fromkeys(("quiet", "resume", "overwrite"), bool)


def load_settings(config: Config, overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """The file's content with ``overrides``, whose keys are paths such as "trainer.max_epochs", put in."""
    settings = _tidied(config if isinstance(config, Mapping) else read_config(config), name_of(config))
    if "seed" in settings:  # as the flag may be spelt
        settings.setdefault("seed_everything", settings.pop("seed"))
    for path, value in _tidied(overrides or {}, "overrides", fold=False).items():
        _assign(settings, path, value)
    for key, value in settings.items():
        if key not in (*SECTIONS, *OPTIONS):
            close = difflib.get_close_matches(key, [*SECTIONS, *OPTIONS], n=1, cutoff=0.4)
            raise InputError(
                f"{name_of(config)}: unknown key '{key}'" + "".join(f"; did you mean '{c}'?" for c in close)
            )
        if key in OPTIONS and not isinstance(value, OPTIONS[key] | None):
            kind = "true or false" if OPTIONS[key] is bool else "text"
            raise InputError(f"{name_of(config)}: '{key}' must be {kind}, not {value!r}")
    for key in ("model", "data"):
        if not isinstance(settings.get(key), dict):
            raise InputError(f"{name_of(config)}: the section '{key}' is missing")
    return settings


def name_of(config: Config) -> str:
    return "config" if isinstance(config, Mapping) else str(config)


def _tidied(value: Any, source: str, *, fold: bool = True) -> Any:
    """Plain data whose keys have underscores and, unless they are arguments of a user's own code, no capitals."""
    if isinstance(value, list | tuple):
        return [_tidied(item, source, fold=fold) for item in value]
    if not isinstance(value, Mapping):
        return os.fspath(value) if isinstance(value, os.PathLike) else value
    named = {(str(key).lower() if fold else str(key)).strip().replace("-", "_"): item for key, item in value.items()}
    if len(named) < len(value):
        raise InputError(f"{source}: a key is given twice among {', '.join(map(str, value))}")
    foreign = not str(named.get("class_path", "torchkf.")).startswith("torchkf.")
    return {key: _tidied(item, source, fold=fold and not foreign) for key, item in named.items()}


def _assign(settings: dict[str, Any], path: str, value: Any) -> None:
    """Set a nested key. As on LightningCLI's command line, "init_args" may be left out of the path."""
    node, keys = settings, path.split(".")
    for depth, key in enumerate(keys, 1):
        if "class_path" in node and key not in ("class_path", "init_args"):
            node = _section(node, "init_args", path)
        if depth == len(keys):
            node[key] = value
        else:
            node = _section(node, key, path)


def _section(node: dict[str, Any], key: str, path: str) -> dict[str, Any]:
    if node.get(key) is None:
        node[key] = {}
    if not isinstance(node[key], dict):
        raise InputError(f"cannot set '{path}': '{key}' is not a section")
    return node[key]
