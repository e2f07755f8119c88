"""Where the VLBI experiments find their data."""

from pathlib import Path


def session_file(folder: Path, name: str) -> Path:
    found = sorted(folder.glob(f"*/{name}*"))
    if not found:
        raise SystemExit(f"no session {name} in the folders of {folder}")
    return found[0]
