"""Where the VLBI experiments find their data."""

import os
from pathlib import Path


def data_folder(configured: str | None) -> Path:
    """The folder that holds ``apriori`` and the sessions: the config's, or ``vlbi`` under TORCHKF_TEST_DATA."""
    folder = Path(configured or Path(os.environ.get("TORCHKF_TEST_DATA", "")) / "vlbi")
    if not (folder / "apriori").is_dir():
        raise SystemExit(f"{folder}/apriori not found: set TORCHKF_TEST_DATA, or 'data' in the config")
    return folder


def session_file(folder: Path, name: str) -> Path:
    found = sorted(folder.glob(f"*/{name}*"))
    if not found:
        raise SystemExit(f"no session {name} in the folders of {folder}")
    return found[0]
