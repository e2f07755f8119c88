"""The forward pass beside a plain NumPy filter, and the whole command beside another checkout's. Both in CPU time."""

import os
import resource
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from scipy.linalg.blas import dgemm, dtrsm
from scipy.linalg.lapack import dpotrf

from experiments.common import ROOT, data_folder, markdown_table, results_folder, settings
from experiments.vlbi.common import all_catalogues, session_file
from torchkf import Gaussian, KalmanFilter, LocalTrend, StateSpaceModel
from torchkf.linalg import Diagonal
from torchkf.vlbi import read_eop, read_session
from torchkf.vlbi.estimation import priors
from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.estimation.scan_filter import SessionModel
from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.model.reduction import reduce_observed


@dataclass
class Settings:
    data: str | None = None
    sessions: list[str] = field(default_factory=list)
    repeats: int = 7
    command_session: str = "20APR06XA"
    baseline: str | None = None  # a checkout of another version, whose command is timed too
    command_repeats: int = 1


def numpy_filter(model: SessionModel, noise: NoiseLevels, mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Earth orientation (T, 5), with the transition applied by slices and BLAS called directly and in place."""
    data, layout, k = model.data, model.layout, len(model.layout.integrals)
    rate, variance = noise.process_shares(layout).sum(axis=1), noise.observation_variance(data)
    x, P, lasting, estimates = mean.copy(), np.diag(sigma**2), layout.lasting, []
    diagonal = np.einsum("ii->i", P)
    for rows, days in zip(data.scans, model.days.tolist(), strict=True):
        x[:k] += days * x[k : 2 * k]
        P[:k] += days * P[k : 2 * k]
        P[:, :k] += days * P[:, k : 2 * k]
        x[lasting:] = P[lasting:] = P[:, lasting:] = 0
        diagonal[:lasting] += days * rate[:lasting]
        diagonal[lasting:] = rate[lasting:]
        H = model.H[rows]
        HP = H @ P
        L = dpotrf(HP @ H.T + np.diag(variance[rows]), lower=True)[0]
        W = dtrsm(1.0, L, HP.T, side=1, lower=True, trans_a=True, overwrite_b=True)
        x += W @ dtrsm(1.0, L, data.residual[rows] - H @ x, lower=True)
        dgemm(-1.0, W, W, beta=1.0, c=P.T, trans_b=True, overwrite_c=True)
        estimates.append(x[layout.eop])
    return np.array(estimates)


def general_filter(model: SessionModel, noise: NoiseLevels, mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The same by `KalmanFilter`'s own loop, which takes each scan's matrix and noise as they come."""
    data, layout = model.data, model.layout
    rate = noise.process_shares(layout).sum(axis=1)
    indices = (part.ravel().tolist() for part in (layout.integrals, layout.rates))
    process = LocalTrend(model.tensor(rate), *indices, white=layout.passing.ravel().tolist(), exact=False)
    kf = KalmanFilter(StateSpaceModel(process, 1.0, observation_noise=1.0), "standard", validate=False, compiled=False)
    start = np.concatenate([sigma[: layout.lasting] ** 2, rate[layout.lasting :]])
    y, H, R, days = map(model.tensor, (data.residual, model.H, noise.observation_variance(data), model.days.cumsum()))
    scans = [{"y": y[rows], "observation": H[rows], "observation_noise": Diagonal(R[rows])} for rows in data.scans]
    with torch.inference_mode():
        steps = kf.steps(scans, Gaussian.from_variance(model.tensor(mean), model.tensor(start)), times=days)
        return torch.stack([step.belief.mean for step in steps])[:, layout.eop].numpy()


def forward_row(name: str, model: SessionModel, repeats: int) -> list[object]:
    data, layout = model.data, model.layout
    noise, mean = NoiseLevels.typical(data.leaders), np.zeros(layout.size)
    mean[layout.clock], mean[layout.clock_rate] = priors.first_clocks(data, 0).T
    sigma = priors.prior_sigmas(layout, priors.position_sigmas(data.sites, None), anchor=0, ut1_only=False)
    used = np.ones(len(data.residual), dtype=bool)
    passes = (
        lambda: model.filter(noise, data.residual, used, model.prior(mean, sigma)).mean[:, layout.eop].numpy(),
        lambda: numpy_filter(model, noise, mean, sigma),
        lambda: general_filter(model, noise, mean, sigma),
    )
    times, found = np.zeros((repeats, len(passes))), {}
    for repeat, index in np.ndindex(times.shape):
        start = time.process_time()
        found[index] = passes[index]()
        times[repeat, index] = time.process_time() - start
    ours, plain, general = np.median(times, axis=0).tolist()
    difference = np.ptp(list(found.values()), axis=0).max()
    return [
        name,
        layout.size,
        len(model.days),
        ours,
        plain,
        ours / plain,
        general,
        general / plain,
        f"{difference:.0e}",
    ]


def command_seconds(checkout: Path, session: Path, apriori: Path, output: Path) -> float:
    program = "import sys; from torchkf.cli.main import main; sys.exit(main(sys.argv[1:]))"
    arguments = ["vlbi", session, "--apriori", apriori, "-o", output, "--overwrite", "--quiet"]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    subprocess.run([sys.executable, "-c", program, *map(str, arguments)], cwd=checkout, env=environment, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main() -> None:
    options = settings(Settings, __file__)
    torch.set_num_threads(1)
    folder = data_folder(options.data).resolve() / "vlbi"
    catalogues, c04, rows = all_catalogues(folder), read_eop(), []
    for name in options.sessions:
        data = reduce_observed(read_session(session_file(folder, name)), catalogues, c04)
        model = SessionModel(data, ParameterLayout(data.leaders), torch.device("cpu"))
        rows.append(forward_row(name, model, options.repeats))
    header = ["session", "states", "epochs", "torchkf (s)", "NumPy (s)", "ratio", "KalmanFilter (s)", "ratio"]
    text = markdown_table([*header, "difference"], rows)
    checkouts = [ROOT, *([Path(options.baseline).resolve()] if options.baseline else [])]
    with TemporaryDirectory() as scratch:
        (apriori := Path(scratch, "apriori")).mkdir()
        for file in (*folder.glob("apriori/*.gz"), *folder.parent.glob("vlbi_raw/tables/*.gz")):
            (apriori / file.name).symlink_to(file)
        session = session_file(folder, options.command_session)
        for _ in range(options.command_repeats):
            times = [command_seconds(one, session, apriori, Path(scratch, str(k))) for k, one in enumerate(checkouts)]
            text += f"\n\nThe whole command: {times[0]:.1f} s"
            text += f"; the baseline's: {times[1]:.1f} s; ratio {times[0] / times[1]:.2f}" if options.baseline else ""
    (results_folder(__file__) / "table.md").write_text(text + "\n", encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
