"""``torchkf fit`` and ``torchkf test`` as functions."""

import logging
import os
import signal
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
import yaml
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, Trainer

from torchkf._support.devices import resolve_device
from torchkf._support.errors import InputError
from torchkf._support.outputs import check_output, write_json
from torchkf._support.progress import track
from torchkf.filters import Filter
from torchkf.learn.checkpoint import load_weights
from torchkf.learn.training.assembly import Assembly
from torchkf.learn.training.recorder import BEST, CONFIG, LAST, METRICS, Recorder, metrics_of
from torchkf.learn.training.resuming import origin_of, resume_from
from torchkf.learn.training.settings import SECTIONS, Config, file_of, load_settings, name_of
from torchkf.learn.training.storage import PlainCheckpoints

PathName = str | os.PathLike[str]


class TrainedFilter(NamedTuple):
    """The result of `fit`."""

    filter: Filter  # with the weights of the best epoch
    checkpoint: Path
    metrics: dict[str, float]  # of that epoch


def fit(
    config: Config,
    *,
    output: PathName | None = None,
    initial: PathName | None = None,
    resume: bool = False,
    overwrite: bool = False,
    overrides: Mapping[str, Any] | None = None,
    device: str | None = None,
    quiet: bool = False,
) -> TrainedFilter:
    """Train the filter that a configuration describes. An argument that is given wins over the file's key.

    Args:
        config: A YAML file, a mapping with the same content, or the name of a shipped preset, such as "lorenz".
        output: The folder for best.ckpt, last.ckpt, metrics.csv and config.yaml; by default results/<file's name>.
        initial: Start a new run from the weights in this checkpoint.
        resume: Go on from the folder's last.ckpt, as if the run had never stopped; without one, start.
            Only the trainer's limits, the device and the logging may differ from what the run was started with.
        overwrite: Replace an earlier run's files.
        overrides: Values by their path in the file, such as ``{"trainer.max_epochs": 5}``.
        device: A torch device; by default the CPU.
        quiet: Show no progress.

    Returns:
        The ``filter`` with the best epoch's weights, the path of their ``checkpoint``, and that epoch's ``metrics``.

    Raises:
        InputError: A setting is wrong, the folder holds another run, or ``resume`` meets other settings or data.
        NumericalError: No gradient of a whole epoch was finite.
    """
    given = {"output": output, "initial": initial, "resume": resume, "overwrite": overwrite, "quiet": quiet}
    settings = _settings(config, overrides, given | {"device": device})
    folder, resume = _folder(config, settings), bool(settings.get("resume"))
    # The first process has checked the folder, and may have written to it by the time the others start.
    if not any(int(os.environ.get(name, "0")) for name in ("RANK", "LOCAL_RANK", "NODE_RANK")):
        for name in (BEST, LAST, METRICS, CONFIG):
            check_output(folder / name, overwrite=resume or bool(settings.get("overwrite")))
    kept = {"output": str(folder)} | {key: settings[key] for key in ("seed", *SECTIONS) if key in settings}
    recorder = Recorder(folder, yaml.safe_dump(kept, sort_keys=False), quiet=bool(settings.get("quiet")))
    with _calm(name_of(config)):
        run = _assemble(config, settings, [recorder])
        recorder.origin = origin_of(settings, run)
        last = resume_from(folder, recorder.origin, run, overwrite=bool(settings.get("overwrite"))) if resume else None
        if weights := last or settings.get("initial"):
            load_weights(run.model.filter, weights)
        _train(run, recorder, last)
    if not recorder.rows:
        raise InputError(f"{name_of(config)}: the trainer's limits leave nothing to train")
    if run.trainer.is_global_zero:
        load_weights(run.model.filter, folder / BEST)
    return TrainedFilter(run.model.filter, folder / BEST, recorder.best())


def evaluate(
    config: Config,
    *,
    output: PathName | None = None,
    checkpoint: PathName | None = None,
    summary: PathName | None = None,
    overwrite: bool = False,
    overrides: Mapping[str, Any] | None = None,
    device: str | None = None,
    quiet: bool = False,
) -> dict[str, dict[str, float]]:
    """Score the filter on the test set, "untrained" and "trained", and write both to any JSON ``summary``.

    ``checkpoint`` defaults to the best.ckpt in ``output``. The other arguments are those of `fit`.

    Returns:
        The scores that `FilterModule` logs, by name, under "untrained" and "trained".

    Raises:
        InputError: A setting is wrong, or the checkpoint is missing or does not fit the filter.
    """
    given = {"output": output, "checkpoint": checkpoint, "summary": summary, "overwrite": overwrite, "quiet": quiet}
    settings = _settings(config, overrides, given | {"device": device})
    summary, overwrite = settings.get("summary"), bool(settings.get("overwrite"))
    weights = settings.get("checkpoint") or _folder(config, settings) / BEST
    if not Path(weights).exists():
        raise InputError(f"{weights}: no such checkpoint; run 'torchkf fit' first, or pass --checkpoint")
    if summary and check_output(summary, overwrite=overwrite).exists():
        inputs = [weights] if isinstance(config, Mapping) else [weights, file_of(config)]
        if os.path.isdir(summary) or any(os.path.samefile(summary, each) for each in inputs):
            raise InputError(f"cannot write {summary}: it is a folder or an input")
    report = {}
    with _calm(name_of(config)):
        run = _assemble(config, settings, [], one_process=True)
        untrained = {key: value.clone() for key, value in run.model.state_dict().items()}
        load_weights(run.model.filter, weights)
        for name in track(("trained", "untrained"), "testing", total=2, quiet=bool(settings.get("quiet"))):
            with _interruptible(run.trainer):
                run.trainer.test(run.model, run.datamodule, verbose=False)
            report[name] = {key.removeprefix("test/"): value for key, value in metrics_of(run.trainer, "test").items()}
            run.model.load_state_dict(untrained)
    if summary:
        write_json(summary, {"format": "torchkf.test", "version": 1, **report}, overwrite=overwrite)
    return report


def _settings(config: Config, overrides: Mapping[str, Any] | None, given: Mapping[str, Any]) -> dict[str, Any]:
    return load_settings(config, {**(overrides or {}), **{key: value for key, value in given.items() if value}})


def _folder(config: Config, settings: Mapping[str, Any]) -> Path:
    if settings.get("output"):
        return Path(settings["output"])
    if isinstance(config, Mapping):
        raise InputError("output is required when the configuration is not a file")
    return Path("results") / Path(config).stem


def _assemble(
    config: Config, settings: Mapping[str, Any], callbacks: list[Callback], one_process: bool = False
) -> Assembly:
    forced: dict[str, Any] = {"callbacks": callbacks, "plugins": [PlainCheckpoints()]}
    if one_process:
        forced |= {"devices": 1, "num_nodes": 1, "strategy": "auto"}
    if settings.get("device") or "accelerator" not in settings.get("trainer", {}):
        device = resolve_device(settings.get("device") or "cpu")
        forced["accelerator"] = device.type
        if device.type != "cpu" and device.index is not None:
            forced["devices"] = [device.index]
    return Assembly(settings, name_of(config), forced)


def _train(run: Assembly, recorder: Recorder, resumed: Path | None) -> None:
    try:
        with _interruptible(run.trainer):
            run.trainer.fit(run.model, run.datamodule, ckpt_path=resumed)
    except (KeyError, TypeError, AttributeError) as error:
        if resumed is None or recorder.started:
            raise
        raise InputError(f"{resumed}: holds no training state to resume from ({error})") from error


@contextmanager
def _calm(source: str) -> Iterator[None]:
    """Keep Lightning's advice off the terminal, and its seeding out of the caller's torch random stream.

    Its complaints about the settings become `InputError`.
    """
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module="lightning", category=FutureWarning)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        except (MisconfigurationException, ValueError, RuntimeError) as error:
            *_, (raiser, _) = traceback.walk_tb(error.__traceback__)
            if not raiser.f_globals.get("__name__", "").startswith("lightning."):
                raise
            raise InputError(f"{source}: {' '.join(str(error).split())}") from error
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def _interruptible(trainer: Trainer) -> Iterator[None]:
    """Lightning answers Ctrl-C by ending the process, and ignores any later one. A caller may want to carry on."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit:
        if trainer.interrupted:
            raise KeyboardInterrupt from None
        raise
    finally:
        if signal.getsignal(signal.SIGINT) != handler:
            signal.signal(signal.SIGINT, handler)
