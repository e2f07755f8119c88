"""Dispatch to a subcommand, and turn bad input into one line and exit status 2."""

import atexit
import gc
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence

from torchkf._support.errors import InputError, MissingExtraError, NumericalError, did_you_mean
from torchkf.cli import COMMANDS

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``torchkf`` with these arguments (default: the process's), and return the exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if argv is None:
        _tune_process()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            _dispatch(arguments)
    except (InputError, MissingExtraError) as error:
        _report("error", error)
        return 2
    except OSError as error:
        _report("error", f"{error.filename}: {error.strerror}" if error.filename and error.strerror else error)
        return 2
    except NumericalError as error:
        _report("error", error)
        return 1
    except (MemoryError, RuntimeError) as error:
        # torch reports a failed allocation as a RuntimeError.
        if isinstance(error, RuntimeError) and not re.search("can't allocate memory|out of memory", str(error)):
            raise
        _report("error", "out of memory; make the job smaller, or raise the limit (see ulimit -v)")
        return 2
    except KeyboardInterrupt:
        _report("error", "interrupted")
        return 130
    return 0


def _tune_process() -> None:
    """Settings that a command may choose for its own process, and a library may not."""
    # By default idle OpenMP threads spin for milliseconds, which on a shared machine starves those with work.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    # Searching torch's lasting objects for cycles would take a third of the time to import it, and more again at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """The GNU allocator would hand each chunk of data back to the system, which then has to clear it for the next."""
    if sys.platform != "linux" or any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ):
        return
    import ctypes

    if (set_option := getattr(ctypes.CDLL(None), "mallopt", None)) is not None:
        set_option(_M_MMAP_THRESHOLD, 32 << 20)  # where its own adjustment would end
        set_option(_M_TRIM_THRESHOLD, 128 << 20)


def _dispatch(arguments: list[str]) -> None:
    name = arguments[0] if arguments else "--help"
    if name in ("-h", "--help"):
        listing = "\n".join(f"  {command:<11}{summary}" for command, summary in COMMANDS.items())
        print(f"usage: torchkf COMMAND [options]\n\n{listing}\n\n'torchkf COMMAND --help' lists a command's options.")
    elif name == "--version":
        from importlib.metadata import version

        print(f"torchkf {version('torchkf')}")
    elif name in COMMANDS:
        importlib.import_module(f"torchkf.cli.{name}").main(arguments[1:])
    else:
        hint = did_you_mean(name.lower(), COMMANDS) or f"; expected one of {', '.join(COMMANDS)}"
        raise InputError(f"unknown command '{name}'{hint}")


def _report(kind: str, message: object) -> None:
    print(f"torchkf: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
