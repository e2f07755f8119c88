"""The imager on observed data with default settings, and a check of solved gains on later data."""

import statistics
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor

from experiments.common import data_folder, markdown_table, results_folder, settings
from torchkf.imaging import Film, Recording, image, read_recordings
from torchkf.imaging.geometry import from_horizontal
from torchkf.imaging.pipeline.conditioning import prepare
from torchkf.imaging.sky.peaks import PeakFinder


@dataclass
class Settings:
    """``peaks`` is the number of TART's brightest sources that are compared with its list of satellites."""

    peaks: int = 8
    data: str | None = None


def misses(film: Film, recording: Recording, step: int) -> tuple[Tensor, tuple[str, ...]]:
    """Degrees (listed source, known source), brightest first, and the known sources' names."""
    angles = torch.tensor([source[1:3] for source in film.sources if source.step == step], dtype=torch.float64)
    known = recording.catalogue(float(film.times[step]))
    chords = (from_horizontal(*angles.T)[:, None] - known.directions).norm(dim=-1)
    return 2 * (chords / 2).clamp(max=1).asin().rad2deg(), known.names


def worst_miss(film: Film, recording: Recording, name: str) -> float:
    """The largest distance, over the steps, from a known source to the nearest listed one."""
    tables = [misses(film, recording, step) for step in range(len(recording))]
    return max(float(table[:, names.index(name)].min()) for table, names in tables)


def facts(film: Film) -> list[object]:
    """The gains, the systematic errors, and the steps with transients."""
    steps = ", ".join(map(str, sorted({source.step for source in film.transients}))) or "none"
    return [film.stretches[0]["gains"], film.stretches[0]["systematic_over_thermal"], steps]


def lofar_recordings(data: Path) -> dict[str, Recording]:
    """Each station's files."""
    recordings = {}
    for station, subband in (("RS509", None), ("SE607", 307)):
        folder = data / f"lofar_{station.lower()}"
        path, table = next(folder.glob("2*.dat")), next(folder.glob("CalTable*"))
        recordings[station] = read_recordings(path, caltable=table, subband=subband)[0]
        recordings[f"{station}, no table"] = replace(recordings[station], gains=None)
    for path in sorted((data / "lofar_cs501").glob("*.dat")):
        recordings[f"CS501 {path.name[9:15]}"] = read_recordings(path, station="CS501", antenna_set="LBA_OUTER")[0]
    return recordings


def held_out(lofar: dict[str, Recording]) -> dict[str, Recording]:
    """CS501 with the gains of 54 minutes earlier, by when the sources had moved 7 and 10 degrees."""
    first = lofar["CS501 130807"]
    data = prepare(first, PeakFinder(first.positions / first.wavelength, min_baseline=first.min_baseline), "solve")
    assert data is not None
    return {"CS501 140231, gains of 130807": replace(lofar["CS501 140231"], gains=data.calibration.gains)}


def side_by_side(paths: list[Path], target: Path) -> None:
    """One small picture of several."""
    sheet = Image.new("RGB", (560 * len(paths), 496))
    for k, path in enumerate(paths):
        sheet.paste(Image.open(path).resize((560, 496), Image.Resampling.LANCZOS), (560 * k, 0))
    sheet.save(target, optimize=True)


def main() -> None:
    config, folder, rows = settings(Settings, __file__), results_folder(__file__), []
    warnings.filterwarnings("ignore", ".*stored gains")
    lofar = lofar_recordings(data_folder(config.data))
    for name, recording in (lofar | held_out(lofar)).items():
        gains = "auto" if name in lofar else "stored"
        film = image(recording, folder / name, gains=gains, overwrite=True, quiet=True)
        rows.append([name, *(worst_miss(film, recording, source) for source in ("Cas A", "Cyg A")), *facts(film)])
    ending = ["gains", "systematic / thermal", "transient steps"]
    print(markdown_table(["data", "Cas A (deg)", "Cyg A (deg)", *ending], rows), flush=True)
    rows = []
    for path in sorted(data_folder(config.data).glob("tart_*/[dv]*_20*")):
        (recording,) = read_recordings(path)
        name = f"{path.parent.name.split('_')[1]} {path.name.split('_', 1)[1][:10]}"
        film, medians = image(recording, folder / name, overwrite=True, quiet=True), []
        for step in range(len(recording) if recording.source_lists else 0):
            medians.append(float(misses(film, recording, step)[0][: config.peaks].amin(1).quantile(0.5)))
        errors = [statistics.median(medians), medians[-1], max(medians)] if medians else ["no list"] * 3
        rows.append([name, len(recording), *errors, *facts(film)])
    print(markdown_table(["data", "steps", "median (deg)", "last step", "worst step", *ending], rows))
    side_by_side([folder / name / "sky.png" for name in ("CS501 131137", rows[-1][0])], folder / "both.png")


if __name__ == "__main__":
    main()
