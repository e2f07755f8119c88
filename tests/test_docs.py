"""The examples in the README and the docs run, and their links lead somewhere."""

import re
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    """Each block with the blank lines that keep its line numbers, and whether it can run without the user's files."""
    text = page.read_text()
    for found in re.finditer(r"(<!-- not run -->\s*)?^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        yield "\n" * text.count("\n", 0, found.start(2)) + found[2], not found[1]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page))], ids=lambda page: str(page.relative_to(ROOT))
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for source, runnable in examples(page):
            code = compile(source, str(page), "exec")
            if runnable:
                exec(code, namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_commands_exist(page):
    text = page.read_text()
    prose = re.sub(r"```.*?```|`[^`]*`", "", text, flags=re.DOTALL)
    targets = [page.parent / link for link in re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", prose)]
    targets += [ROOT / "experiments" / f"{a}/{b}.py" for a, b in re.findall(r"-m experiments\.(\w+)\.(\w+)", text)]
    targets += [ROOT / name for name in re.findall(r"\bconfigs/[\w/-]+\.yaml", text)]
    assert [str(target) for target in targets if not target.exists()] == []
