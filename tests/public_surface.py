"""Lists what users may rely on. ``python -m tests.public_surface`` rewrites the record and the API reference."""

import ast
import contextlib
import importlib
import inspect
import io
import re
from functools import cached_property
from pathlib import Path

from torchkf.cli.main import COMMANDS, main

ROOT = Path(__file__).parent.parent
RECORD, REFERENCE = ROOT / "tests" / "public_surface.txt", ROOT / "docs" / "reference" / "api.md"

PACKAGES = {
    "torchkf": "../guide/filters.md",
    "torchkf.diagnostics": "../guide/filters.md",
    "torchkf.linalg": "../guide/choosing.md",
    "torchkf.models.learnable": "../guide/training.md",
    "torchkf.learn": "../guide/training.md",
    "torchkf.radio": "../guide/calibration.md",
    "torchkf.radio.io": "radio-formats.md",
    "torchkf.radio.learned": "../guide/training.md",
    "torchkf.imaging": "../guide/imaging.md",
    "torchkf.imaging.learned": "../guide/imaging.md",
    "torchkf.vlbi": "../guide/vlbi.md",
}

# The public methods and properties of each class. Other members serve the package itself, and may change.
MEMBERS = {
    "Filter": "forward smooth log_likelihood sample steps update assimilate predict smooth_step forecast "
    "predict_observation smooth_steps explain",
    "FilterResult": "mean cov variance scale log_likelihood final cross_cov states predicted gain step_log_likelihood",
    "Gaussian": "mean cov variance scale memory from_scale from_variance diffuse sample detach to save load "
    "stationary cat log_prob mahalanobis clamp plus minus on manifold",
    "InteractingModels": "forward predict update switching",
    "Manifold": "plus minus",
    "Timeline": "update belief time",
    **dict.fromkeys(["LocalTrend", "Process"], "discretise"),
    "Information": "from_whitened",
    "LeastSquaresFit": "mean cov residual_sum_of_squares",
    "RecursiveLeastSquares": "forward update",
    "StateSpaceModel": "replace",
    "StructuredObservation": "information residuals reduce",
    "Update": "prior belief log_likelihood nis count innovation information weights",
    "Covariance": "matrix scale variance",
    **dict.fromkeys(
        ["ContinuousProcess", "GaussMarkov", "IndependentProcesses", "IntegratedRandomWalk", "RandomWalk"], "discretise"
    ),
    **dict.fromkeys(["Gate", "StudentT"], "weight"),
    "Innovations": "residual cov standardised",
    "Whiteness": "statistic p_value autocorrelation",
    "LearnableMatrix": "matrix",
    "RecurrentEvolution": "attach",
    "SequenceData": "make sequences",
    "Calibration": "solutions filtered values summary locked times chi2_before chi2_after equation residuals corrected",
    "CalibrationFilter": "forward smooth lock process_noise sky",
    "ExponentialTerm": "slopes",
    "VisibilityReader": "observation steps close",
    "Calibrator": "steps feed estimate save finish close",
    "Frame": "stations frequencies wavelengths directions time uvw antenna_uvw observation",
    "JonesTerm": "forward",
    "MeasurementEquation": "forward zeros frame jones quantities",
    "MeasurementSet": "observation steps close write_column",
    "Observation": "to",
    "Simulation": "observation sky values noise truth gaps jumps steps tensors",
    "SkyModel": "points flux lmn select to",
    "SolutionTable": "valid",
    "TecScreen": "tec pierce_points",
    "Visibilities": "to",
    "CovarianceObservation": "forward information start",
    "Film": "images sigmas times frequencies sources transients light_curves source_numbers maps sky_model",
    "VisibilityObservation": "forward information model prior split",
    "EopSeries": "mjd apriori offset sigma total",
    "RealTimeFilter": "update summary next_session series save load",
    "Session": "mjd select",
    "Solution": "eop forward_eop positions clocks zenith_wet gradients clock_breaks least_squares wrms_ps summary "
    "session_eop",
}

# Classes that torchkf makes and users read or derive from. Their constructors are internal.
NOT_CONSTRUCTED = {
    *("Innovations", "Whiteness", "Process", "ExponentialTerm", "LightCurve"),
    *("Filter", "FilterResult", "LeastSquaresFit", "Update", "Covariance", "Noise", "StructuredObservation"),
    *("Calibration", "Frame", "JonesTerm", "Simulation", "SkyModel", "Film", "EopSeries", "Solution"),
}

INTRODUCTION = """# API reference

What is listed here, with the commands' flags and configuration keys, is the public interface: a program
written against it keeps working in later releases. The fields of a result are those that its guide names.
Everything else is internal, whatever its name.
`help(name)` and the site's Python pages give shapes, units, results and errors.
This page is written by `python -m tests.public_surface`.
"""


def _signature(function, *, bound=False):
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # an exception, which takes a message
        return ""
    parameters = [each.replace(annotation=each.empty) for each in parameters[bound:] if not each.name.startswith("_")]
    return re.sub(r"<(?:class|function) '?([\w.]+)[^>]*>", r"\1", str(inspect.Signature(parameters)))


def _summary(thing):
    """The first paragraph of its own docstring."""
    text = " ".join((thing.__doc__ or "").split("\n\n")[0].split()).replace("``", "`")
    made_up = text.startswith((f"{getattr(thing, '__name__', '')}(", "Alias for field"))
    return "" if made_up else text


def _member(kind, name):
    member = inspect.getattr_static(kind, name, None)
    if isinstance(member, property | cached_property):
        return name, _summary(member)
    if isinstance(member, staticmethod | classmethod) or inspect.isfunction(member):
        function = getattr(kind, name)
        return name + _signature(function, bound=inspect.isfunction(member)), _summary(function)
    source = "".join(inspect.getsource(base) for base in kind.__mro__ if base.__module__.startswith("torchkf"))
    assert re.search(rf"self\.{name}\b|^    {name}:", source, re.MULTILINE), f"{kind.__name__}.{name} is gone"
    return name, ""


def entries(package):
    """(call, summary, whether it is a member) for each public name."""
    module = importlib.import_module(package)
    for name in sorted(module.__all__):
        thing = getattr(module, name)
        signature = _signature(thing) if callable(thing) and name not in NOT_CONSTRUCTED else ""
        yield name + signature, _summary(thing) if callable(thing) else "", False
        for call, summary in (_member(thing, member) for member in MEMBERS.get(name, "").split()):
            yield f"{name}.{call}", summary, True


def usage(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return text.getvalue()


def flags(command):
    options = re.findall(r"^  (-.*?)(?:  |$)", usage(command), re.MULTILINE)
    return sorted({flag for line in options for flag in re.findall(r"(?<![\w-])--?[a-z][\w-]*(?![\w.-])", line)})


def record():
    lines = [f"{package}.{call}" for package in PACKAGES for call, _, _ in entries(package)]
    return lines + [f"torchkf {command} {flag}" for command in COMMANDS for flag in flags(command)]


def broken(earlier, now):
    """The ``earlier`` lines that a program can no longer rely on. A call may only gain arguments with defaults."""
    calls = {line.partition("(")[0]: line for line in now}
    return [line for line in earlier if not _serves(calls.get(line.partition("(")[0]), line)]


def _serves(new, old):
    if new is None or "(" not in old or "(" not in new:
        return new is not None and ("(" in new or "(" not in old)
    (old_positional, old_named), (positional, named) = map(_arguments, (old, new))
    kept = all(name in named and default in (None, named[name]) for name, default in old_named.items())
    optional = all(default is not None for name, default in named.items() if name not in old_named)
    return kept and optional and positional[: len(old_positional)] == old_positional


def _arguments(line):
    """The names that may be given by position, and every name's default as text."""
    signature = line[line.index("(") :].replace("<factory>", "...")
    given = ast.parse(f"def f{signature}: pass").body[0].args
    positional = [each.arg for each in given.posonlyargs + given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults + given.kw_defaults
    names = positional + [each.arg for each in given.kwonlyargs]
    named = {name: default and ast.unparse(default) for name, default in zip(names, defaults, strict=True)}
    return positional, named | {star: "" for star, each in (("*", given.vararg), ("**", given.kwarg)) if each}


def reference():
    parts = [INTRODUCTION]
    for package, guide in PACKAGES.items():
        items = [f"{'  ' * member}- `{call}`  {summary}".rstrip() for call, summary, member in entries(package)]
        parts.append(f"## {package}\n\nSee [the guide]({guide}).\n\n" + "\n".join(items) + "\n")
    return "\n".join(parts)


if __name__ == "__main__":
    if lost := broken(RECORD.read_text().splitlines(), record()):
        raise SystemExit("These would break users' programs:\n" + "\n".join(lost))
    RECORD.write_text("\n".join(record()) + "\n")
    REFERENCE.write_text(reference())
