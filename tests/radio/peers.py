"""DP3 and losoto, which live in an environment of their own because their libraries clash with ours."""

import os
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path

import pytest

from torchkf.radio.beam import coefficients_folder


def _program(name):
    folder = os.environ.get("TORCHKF_RADIO_PEERS")
    return path if folder and (path := Path(folder).absolute() / "bin" / name).is_file() else None


def _needs(name):
    reason = f"needs {name}: set TORCHKF_RADIO_PEERS to a virtual environment with dp3 and losoto"
    return pytest.mark.skipif(_program(name) is None, reason=reason)


needs_dp3, needs_losoto = _needs("DP3.py"), _needs("losoto")


def _run(name, folder, arguments):
    """DP3's wheel has neither casacore's tables nor the beam's coefficients, so it is shown those of ours."""
    environment = {key: value for key, value in os.environ.items() if key not in ("PYTHONPATH", "AIPSPATH")}
    with tempfile.NamedTemporaryFile("w") as settings:
        print("measures.directory:", Path(find_spec("casacore").origin).parent / "data", file=settings, flush=True)
        environment |= {"CASARCFILES": settings.name, "OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "Agg"}
        environment["EVERYBEAM_DATADIR"] = str(coefficients_folder())
        command = [_program(name), *map(str, arguments)]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def dp3(folder, *settings):
    """Run DP3 in this folder, on one thread."""
    return _run("DP3.py", folder, ["numthreads=1", *settings])


def losoto(folder, *arguments):
    return _run("losoto", folder, arguments)
