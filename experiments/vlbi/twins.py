"""Twin telescopes with a sky each and with one between them: the fit, and its prediction of unseen scans."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np

from experiments.common import data_folder, markdown_table, results_folder, settings
from experiments.vlbi.common import all_catalogues, edited_model, session_file
from torchkf.vlbi import read_eop, read_session
from torchkf.vlbi.estimation.smoothing import FinalModel
from torchkf.vlbi.model.reduction import reduce_observed


@dataclass
class Settings:
    data: str | None = None
    sessions: list[str] = field(default_factory=list)
    folds: int = 4


def residuals(model: FinalModel, used: np.ndarray, folds: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the fit to the ``used`` delays (M,), and of fits that each lack every ``folds``-th scan, at those scans."""
    setup, prior, unseen = model.setup, model.prior(model.mean, model.sigma), np.zeros(len(used))
    for fold in range(folds):
        held = model.data.epoch % folds == fold
        model.setup = replace(setup, edits=replace(setup.edits, used=used & ~held))
        unseen[held] = model.run(prior).residuals().residual.numpy()[held]
    model.setup = replace(setup, edits=replace(setup.edits, used=used))
    return model.smooth(model.run(prior, keep_cov=True), 0)[0].residuals.value, unseen


def main() -> None:
    options = settings(Settings, __file__)
    warnings.simplefilter("ignore", UserWarning)
    folder = data_folder(options.data)
    catalogues, c04, rows = all_catalogues(folder / "vlbi"), read_eop(), []
    for name in options.sessions:
        session = read_session(session_file(folder, name))
        apart, shared = (
            edited_model(reduce_observed(replace(session, shared_weather=one_sky), catalogues, c04))
            for one_sky in (False, True)
        )
        used = shared.setup.edits.used & apart.setup.edits.used
        weight, found = used / apart.setup.noise.scatter_variance(apart.data), [residuals(apart, used, options.folds)]
        found.append(residuals(shared, used, options.folds))
        wrms = np.sqrt(np.average(np.square(found), axis=-1, weights=weight))
        rows.append([name, *wrms.T.ravel().tolist()])
    table = markdown_table(["session", "fitted: apart", "shared", "unseen: apart", "shared"], rows)
    (results_folder(__file__) / "table.md").write_text(table + "\n", encoding="utf-8")
    print(table)


if __name__ == "__main__":
    main()
