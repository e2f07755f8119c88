"""From a configuration file to a filter module, its data and a trainer, by way of `LightningCLI`."""

import copy
import difflib
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn

from jsonargparse import ArgumentError
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torchkf._support.config import read_config
from torchkf._support.errors import InputError, MissingExtraError
from torchkf.learn.data import SequenceData
from torchkf.learn.module import FilterModule

Config = str | os.PathLike[str] | Mapping[str, Any]

SECTIONS = ("seed_everything", "model", "data", "trainer")
OPTIONS = {"output": str, "checkpoint": str, "device": str, "quiet": bool, "resume": bool, "overwrite": bool}

_TRAINER_DEFAULTS = {
    "max_epochs": 10,
    "devices": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 1,
    "inference_mode": False,  # the extended filter differentiates its model even when it is only tested
}


def load_settings(config: Config, overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """The file's content with ``overrides``, whose keys are paths such as "trainer.max_epochs", put in."""
    settings = _tidied(config if isinstance(config, Mapping) else read_config(config))
    for path, value in _tidied(overrides or {}).items():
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


class Assembly(LightningCLI):
    """Builds ``model``, ``datamodule`` and ``trainer``, and runs nothing. Every complaint is one `InputError`."""

    def __init__(self, settings: Mapping[str, Any], source: str, forced: dict[str, Any]) -> None:
        self._forced = forced
        try:
            with _importing_from_working_folder():
                super().__init__(
                    FilterModule,
                    SequenceData,
                    subclass_mode_data=True,
                    save_config_callback=None,
                    trainer_defaults=_TRAINER_DEFAULTS,
                    seed_everything_default=0,
                    parser_class=_Parser,
                    args={key: copy.deepcopy(settings[key]) for key in SECTIONS if settings.get(key) is not None},
                    run=False,
                    auto_configure_optimizers=False,
                    load_from_checkpoint_support=False,
                )
        except MissingExtraError:
            raise
        except (ValueError, TypeError, ArgumentError, MisconfigurationException) as error:
            raise InputError(f"{source}: {_one_line(str(error))}") from error

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_object(args)

    def instantiate_trainer(self, **settings: Any) -> Trainer:
        given = self.config_init["trainer"]
        lists = {key: [*_listed(given[key]), *self._forced[key]] for key in ("callbacks", "plugins")}
        return super().instantiate_trainer(**settings | self._forced | lists)


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(message) from ex


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _tidied(value: Any) -> Any:
    """Plain data, with underscores for the hyphens in keys, as the other commands read theirs."""
    if isinstance(value, list | tuple):
        return [_tidied(item) for item in value]
    if not isinstance(value, Mapping):
        return os.fspath(value) if isinstance(value, os.PathLike) else value
    return {str(key).strip().replace("-", "_"): _tidied(item) for key, item in value.items()}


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


@contextmanager
def _importing_from_working_folder() -> Iterator[None]:
    """Let a ``class_path`` name a module beside the user, as it can under ``python -m torchkf``."""
    folder = os.getcwd()
    sys.path.append(folder)
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]


def _one_line(message: str) -> str:
    text = re.sub(r"\s+", " ", message).strip()
    return text if len(text) <= 600 else f"{text[:200]} ... {text[-395:]}"
