"""From settings to a filter module, its data and a trainer, by way of `LightningCLI`."""

import copy
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

import yaml
from jsonargparse import ArgumentError
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torchkf._support.errors import InputError, MissingExtraError
from torchkf.learn.training.base import TrainingModule
from torchkf.learn.training.module import FilterModule
from torchkf.learn.training.settings import SECTIONS

_KINDS = {"int": "a whole number", "float": "a number", "bool": "true or false", "str": "text", "list": "a list"}
_TRAINER_DEFAULTS = {
    "max_epochs": 10,
    "devices": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 1,
    "inference_mode": False,  # a user's own Jacobian may call autograd even when the filter is only tested
}


class Assembly(LightningCLI):
    """Builds ``model``, ``datamodule`` and ``trainer``, and runs nothing. Every complaint is one `InputError`."""

    def __init__(self, settings: Mapping[str, Any], source: str, forced: dict[str, Any]) -> None:
        self._forced, chosen = forced, "class_path" in settings["model"]
        try:
            with _importing_from_working_folder():
                super().__init__(
                    TrainingModule if chosen else FilterModule,
                    LightningDataModule,
                    subclass_mode_model=chosen,
                    subclass_mode_data=True,
                    save_config_callback=None,
                    trainer_defaults=_TRAINER_DEFAULTS,
                    seed_everything_default=settings.get("seed", 0),
                    parser_class=_Parser,
                    args={key: copy.deepcopy(settings[key]) for key in SECTIONS if key in settings},
                    run=False,
                    auto_configure_optimizers=False,
                    load_from_checkpoint_support=False,
                )
        except MissingExtraError:
            raise
        except (ValueError, TypeError, SyntaxError, ArgumentError, MisconfigurationException) as error:
            raise InputError(f"{source}: {_one_line(str(error))}") from error
        self.model._suit(self.datamodule)

    def completed(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The seed and the sections with every default filled in, or as they are if this run could not take them."""
        sections = {key: copy.deepcopy(settings[key]) for key in SECTIONS if key in settings}
        with _importing_from_working_folder(), suppress(ValueError, TypeError, ArgumentError):
            sections = yaml.safe_load(self.parser.dump(self.parser.parse_object(copy.deepcopy(sections))))
        return {key: sections.get(key) for key in SECTIONS} | {"seed": settings.get("seed", 0)}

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
    # Of an optional value, jsonargparse lists every type that it is not; only the first complaint says anything.
    text = re.sub(r"Does not validate against any of the Union .*? Errors: - | Given value type: .*", "", text)
    text = text.replace(" - Expected a <class 'NoneType'>", "").replace("Expected a <class 'NoneType'> - ", "")
    text = re.sub(r'Parser key "(.+?)": ', r"\1: ", re.sub(r'": Parser key "', ".", text))
    text = re.sub(r"Expected a (?:<class '(\w+)'>|typing\.Literal\[(.*?)\])", _expectation, text)
    return text if len(text) <= 600 else f"{text[:200]} ... {text[-395:]}"


def _expectation(found: re.Match[str]) -> str:
    return f"expected {_KINDS.get(found[1], found[1]) if found[1] else f'one of {found[2]}'}"
