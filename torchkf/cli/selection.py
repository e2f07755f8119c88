"""The flags that choose a part of the data, which every command that reads visibilities shares."""

import argparse

# The name in the help, and the help. Each is passed on as text; see `Selection`.
_FLAGS = {
    "field": ("FIELDS", "names or numbers, as 0,1, or all; needed if there are several"),
    "scan": ("SCANS", "scan numbers, as 1,3~5; !4 leaves one out"),
    "window": ("WINDOWS", "spectral windows, as 0,2~4"),
    "channel": ("CHANNELS", "channels of each window, as 5~58; of one, as 0:5~58; or 1.41~1.42GHz"),
    "time": ("TIMES", "as 09:18:00~09:25:00, '>1995-04-13T09:18', or 0~10min from the start"),
    "baseline": ("BASELINES", "stations or pairs by name, as 'CS*&RS*' or '!7'"),
    "uv_range": ("LENGTHS", "projected lengths, as 0.1~5km or '>200lambda'"),
    "feed": ("FEED", "the feed's number, if the antennas have several"),
}


def add_selection(parser: argparse.ArgumentParser, *, apply: bool = True, feed: bool = False) -> None:
    """Add ``--field``, ``--scan``, ``--window``, ``--channel``, ``--time``, ``--baseline`` and ``--uv-range``.

    Args:
        apply: add ``--apply`` too, which gives a list of H5parm files.
        feed: add ``--feed`` too.
    """
    group = parser.add_argument_group("which data")
    for name, (shown, summary) in _FLAGS.items():
        if name != "feed" or feed:
            group.add_argument(f"--{name.replace('_', '-')}", dest=name, type=str, metavar=shown, help=summary)
    if apply:
        summary = "earlier solutions to take out first, in this order; FILE:TABLE,TABLE takes only those tables"
        group.add_argument("--apply", nargs="+", action="extend", type=str, metavar="FILE.h5", help=summary)
