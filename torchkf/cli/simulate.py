"""``torchkf simulate``."""

from collections.abc import Callable, Sequence

from torchkf.cli.parser import CommandParser


def ratio(text: str) -> float:
    """Unlike the parser's own floats, this may be ``inf``."""
    return float(text)


# The fields of `torchkf.radio.Scenario`, which holds their defaults.
_SCENARIO: dict[str, tuple[Callable[[str], object], str]] = {
    "layout": (str, "lofar (default), wsrt, or a file of name, x, y, z in ITRF metres"),
    "stations": (int, "how many of the layout's to use (LOFAR: 55; others: all)"),
    "effects": (
        str,
        "any of gain,phase,clock,tec,screen,pointing,faraday,offset, or none (clock,screen; WSRT: pointing)",
    ),
    "steps": (int, "number of integrations (100)"),
    "interval": (float, "their length in seconds (6; WSRT: 30)"),
    "channels": (int, "number of channels (30; WSRT: 64)"),
    "low_frequency": (float, "first channel in Hz (100e6; WSRT: 1290.55e6)"),
    "high_frequency": (float, "last channel in Hz (150e6; WSRT: 1309.45e6)"),
    "correlations": (int, "1, 2 or 4 (4)"),
    "sky": (str, "sky model to observe, in place of invented sources"),
    "sources": (int, "number of invented point sources (9; WSRT: 20)"),
    "snr": (ratio, "rms visibility over rms noise, or inf (10)"),
    "noise": (float, "rms noise in Jy, in place of --snr (WSRT: 0.2)"),
    "clock_sigma": (float, "spread of the clock offsets in seconds (10e-9)"),
    "clock_drift": (float, "spread of the clock rates (2.8e-12, which is 10 ns an hour)"),
    "tec_sigma": (float, "rms station TEC in TECU (0.05)"),
    "screen_sigma": (float, "amplitude of each screen coefficient in TECU (0.05)"),
    "pointing_sigma": (float, "spread of the pointing offsets in radians (8.7e-4, which is 3 arcmin)"),
    "gain_sigma": (float, "rms change of log amplitude and of phase (0.2)"),
    "timescale": (float, "seconds over which TEC and gains change (300)"),
    "interference": (float, "share of the data hit by unflagged interference (0)"),
    "interference_level": (float, "its strength over the noise (100)"),
    "flagged": (float, "share of the data flagged at random (0)"),
    "jumps": (int, "number of clock jumps (0)"),
    "jump_size": (float, "their size in seconds (50e-9)"),
    "gaps": (int, "number of stations that drop out for a while (0)"),
    "gap_steps": (int, "for how many steps (10)"),
    "seed": (int, "of every random draw (0)"),
    "faraday_sigma": (float, "rms rotation measure of a station in rad/m^2 (0.02)"),
    "offset_sigma": (float, "spread of the constant phases of the stations in radians (0.5)"),
}


def main(argv: Sequence[str]) -> None:
    parser = CommandParser("simulate")
    parser.add_argument("-o", "--output", type=str, metavar="DIR", help="folder for the data, sky model and truth")
    for name, (kind, summary) in _SCENARIO.items():
        parser.add_argument(f"--{name.replace('_', '-')}", dest=name, type=kind, help=summary)
    parser.add_argument("--files", type=int, default=1, help="split the band over this many Measurement Sets (1)")
    parser.add_argument("--tensors", action="store_true", help="also write tensors.npz, for training")
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    options = parser.parse(argv, required=["output"])
    given = {name: value for name in _SCENARIO if (value := options.pop(name)) is not None}

    from torchkf.radio import Scenario, simulate

    simulate(Scenario(**given), **options)
