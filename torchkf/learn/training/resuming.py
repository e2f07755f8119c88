"""What a run was started with, so that it is resumed with nothing else."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torchkf._support.errors import InputError
from torchkf.learn.checkpoint import read_checkpoint
from torchkf.learn.training.assembly import Assembly
from torchkf.learn.training.recorder import BEST, CONFIG, LAST, METRICS, STATE_KEY
from torchkf.learn.training.settings import SECTIONS, load_settings

# These say where a run stops, where it runs or what it shows. They do not change the epochs that are done.
_FREE = {
    f"trainer.{name}"
    for name in (
        *("max_epochs", "max_steps", "max_time", "min_epochs", "min_steps", "accelerator", "default_root_dir"),
        *("logger", "log_every_n_steps", "enable_progress_bar", "enable_model_summary", "profiler", "detect_anomaly"),
    )
}
# Files may move. What is in them is compared instead.
_PLACES = {"data.path", "data.sky"}


def origin_of(settings: Mapping[str, Any], run: Assembly) -> dict[str, Any]:
    """The settings that decide a run's result, and a digest of its data."""
    fingerprint = getattr(run.datamodule, "fingerprint", lambda: None)()
    return {"settings": {key: settings[key] for key in ("seed", *SECTIONS) if key in settings}, "data": fingerprint}


def resume_from(folder: Path, origin: Mapping[str, Any], run: Assembly, *, overwrite: bool) -> Path | None:
    """The checkpoint to go on from, or None if the run was stopped in its first epoch.

    Raises:
        InputError: The folder's run had other settings or data, or its files would be lost.
    """
    if (folder / LAST).exists():
        _check_origin(folder, read_checkpoint(folder / LAST), origin, run)
        return folder / LAST
    if overwrite or not any((folder / name).exists() for name in (BEST, METRICS, CONFIG)):
        return None
    # The first file that a run writes is its first epoch's best.ckpt.
    best = read_checkpoint(folder / BEST) if (folder / BEST).exists() else {}
    rows = len((folder / METRICS).read_bytes().splitlines()) - 1 if (folder / METRICS).is_file() else 0
    if best.get("epoch") != 0 or rows > 1:
        raise InputError(f"{folder} holds results, but no {LAST} to resume from; pass --overwrite to start again")
    _check_origin(folder, best, origin, run)
    return None


def _check_origin(folder: Path, checkpoint: Mapping[str, Any], origin: Mapping[str, Any], run: Assembly) -> None:
    stored = checkpoint.get("callbacks", {}).get(STATE_KEY, {}).get("origin")
    if stored is None:  # the first release kept the settings beside the checkpoint, and no digest
        if not (folder / CONFIG).exists():
            return
        stored = {"settings": load_settings(folder / CONFIG, None), "data": None}
    free = _FREE | (set() if origin["data"] is None else _PLACES)
    before, now = (dict(_flat(run.completed(each["settings"]))) for each in (stored, origin))
    changes = [
        f"{key} was {_shown(before.get(key))} and is now {_shown(now.get(key))}"
        for key in sorted(before.keys() | now.keys())
        if before.get(key) != now.get(key) and ".".join(key.split(".")[:2]) not in free
    ]
    if not changes and stored["data"] not in (None, origin["data"]):
        places = [f"{key} ({now[key]})" for key in sorted(_PLACES) if now.get(key)]
        changes = [f"the content of {' or '.join(places) or 'the data'} has changed"]
    if changes:
        raise InputError(
            f"cannot resume {folder}: {'; '.join(changes[:8])}. Put that back, or start a new run in another folder "
            f"with --initial {folder / BEST}"
        )


def _flat(node: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    if not isinstance(node, Mapping):
        yield ".".join(path), node
        return
    for key, value in node.items():
        yield from _flat(value, path if key == "init_args" else (*path, str(key)))


def _shown(value: Any) -> str:
    text = "not set" if value is None else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
