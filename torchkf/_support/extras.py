"""Optional dependencies."""

from importlib.util import find_spec

from torchkf._support.errors import MissingExtraError


def require(extra: str, *packages: str) -> None:
    """Fail, naming the extra to install, unless every top-level package can be imported."""
    missing = [name for name in packages if find_spec(name) is None]
    if missing:
        raise MissingExtraError(
            f"this needs {', '.join(missing)}: install the '{extra}' extra, torchkf[{extra}] "
            f"(in a clone: pip install '.[{extra}]')"
        )
