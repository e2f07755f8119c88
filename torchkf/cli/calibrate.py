"""``torchkf calibrate``."""

import os
import sys
from collections.abc import Sequence
from typing import Any

from torchkf._support.trial_read import trial_read
from torchkf.cli.parser import CommandParser
from torchkf.cli.selection import add_selection

# The arguments of `torchkf.radio.calibrate`, which holds their defaults: type, name in the help, and help.
_OPTIONS: dict[str, dict[str, tuple[Any, str, str]]] = {
    "what to solve": {
        "sky": (str, "FILE", "makesourcedb or WSClean sky model (a point source at the phase centre)"),
        "model_column": (str, "NAME", "model visibilities, in place of --sky"),
        "solve": (
            str,
            "TERMS",
            "auto, or any of gain, window-gain, phase, delay, clock, tec, screen, faraday, pointing, bandpass and "
            "leakage, with commas between them (gain)",
        ),
        "per_patch": (str, "TERM", "gain or phase: one solution for each patch of the sky model"),
        "solve_flux": (str, "NAMES", "sources or patches whose flux is solved too"),
        "solve_position": (str, "NAMES", "sources or patches whose position is solved too"),
        "column": (str, "NAME", "visibilities to read (DATA)"),
        "reference": (str, "STATION", "whose phases are zero (the first of those with the most data)"),
    },
    "what to write": {
        "summary": (str, "FILE", "JSON summary with the verdict"),
        "plot": (str, "FILE", "one page of figures (.png or .pdf)"),
        "corrected_column": (str, "NAME", "new column for the corrected data"),
        "residual_column": (str, "NAME", "new column for the data minus the corrupted model"),
        "corrected_output": (str, "FILE", "corrected copy of the data, in their own format"),
        "state": (str, "DIR", "folder in which progress is saved"),
    },
    "model": {
        "screen_degree": (int, "N", "highest Legendre degree along each axis (3)"),
        "screen_height": (float, "METRES", "height of the screen (100e3)"),
        "clock_sigma": (float, "SECONDS", "clock offset to expect; the search goes to 20 times this (100e-9)"),
        "tec_sigma": (float, "TECU", "TEC to expect; the search goes to 10 times this (0.5; screen: 0.2)"),
        "directions": (str, "HOW", "evaluate direction-dependent terms by source or by patch (auto)"),
        "dynamics": (str, "KIND", "trend or random-walk, whose sizes are fitted, or learned for the TEC (trend)"),
        "checkpoint": (str, "FILE", "trained model of the TEC's evolution, from 'torchkf fit'"),
        "model_error": (float, "SHARE", "rms error of the model, over the signal, that the verdict allows (0.05)"),
        "filter": (str, "KIND", "extended or unscented (extended)"),
    },
    "parts of Tasse 2014 (any of these runs the paper's one-pass filter)": {
        "representation": (str, "KIND", "visibility, real, phase, image-real or image-amplitude"),
        "regularisation": (float, "GAMMA", "strength of the Tikhonov term, eq. 24"),
        "adaptive_noise": (float, "SECONDS", "timescale of the adaptive process noise, eq. 29"),
        "evolution": (str, "KIND", "random-walk or polynomial"),
    },
}
_SWITCHES_OFF = {
    "robust": "keep outliers such as interference in the fit",
    "smooth": "use no later data for a step's solution",
    "acquire": "start the paper's filter from its prior, with no fringe search",
    "compiled": "keep to plain torch, with no compiled kernels",
}


def main(argv: Sequence[str]) -> None:
    parser = CommandParser("calibrate")
    parser.add_argument("data", nargs="*", type=str, metavar="DATA", help="Measurement Sets, UVFITS or uvh5 files")
    parser.add_argument("-o", "--output", type=str, metavar="FILE", help="H5parm for the solutions")
    parser.add_argument("--overwrite", action="store_true", help="replace existing files, columns and saved state")
    parser.add_argument("--resume", action="store_true", help="go on from what --state holds, if anything")
    parser.add_argument("--beam", action="store_true", help="see the sky through the LOFAR station beam")
    add_selection(parser, feed=True)
    for name, summary in _SWITCHES_OFF.items():
        parser.add_argument(f"--no-{name}", dest=f"no_{name}", action="store_true", help=summary)
    for title, options in _OPTIONS.items():
        group = parser.add_argument_group(title)
        for name, (kind, shown, summary) in options.items():
            group.add_argument(f"--{name.replace('_', '-')}", dest=name, type=kind, metavar=shown, help=summary)
    given = {
        name: value for name, value in parser.parse(argv, required=["data", "output"]).items() if value is not None
    }
    given |= {name: not given.pop(f"no_{name}") for name in _SWITCHES_OFF}

    with trial_read(given["data"]):
        from torchkf.radio import calibrate

    found = calibrate(**given).summary
    if not given["quiet"] and os.environ.get("RANK", "0") == "0":
        print(_report(found), file=sys.stderr)


def _report(summary: dict[str, Any]) -> str:
    verdict, chi2 = "locked" if summary["locked"] else "NOT locked", "reduced_chi2_"
    lines = [
        f"{verdict}: {summary['steps']} steps in {summary['seconds']:.1f} s; "
        f"reduced chi-square {summary[chi2 + 'before']:.4g} before and {summary[chi2 + 'after']:.4g} after; "
        f"solved {', '.join(summary['solved'])}"
    ]
    if summary["locked"] and summary["missing"]:
        lines.append(f"  the fit would improve a little with {', '.join(summary['missing'])}")
    for name, field in summary.get("fields", {}).items():
        if "flux" in field:
            error = f" +- {field['flux_sigma']:.2g}" if "flux_sigma" in field else ""
            lines.append(
                f"  field {name}: {field['model']}, {field['flux']:.4g}{error} Jy at {field['frequency'] / 1e6:.6g} MHz"
            )
    return "\n".join(lines)
