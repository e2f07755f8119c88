"""MkDocs hooks for the pages that are made from the code: the reference, the flags, the gallery and the changelog."""

import ast
import importlib
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT))
surface = importlib.import_module("tests.public_surface")
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def on_config(config: MkDocsConfig) -> None:
    _section(config.nav, "Gallery")[:] = ["gallery/index.md", *(f"gallery/{path.stem}.md" for path in EXAMPLES)]
    _section(_section(config.nav, "Reference"), "Python")[:] = [f"reference/{name}.md" for name in surface.PACKAGES]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, text in _pages():
        files.append(File.generated(config, name, content=text))
    return files


def _section(entries: Any, title: str) -> list[Any]:
    return next(entry[title] for entry in entries if isinstance(entry, dict) and title in entry)


def _pages() -> Iterator[tuple[str, str]]:
    yield "changelog.md", (ROOT / "CHANGELOG.md").read_text().replace("](docs/", "](")
    helps = (f"## torchkf {name}\n\n```text\n{surface.usage(name)}```\n" for name in surface.COMMANDS)
    yield "reference/flags.md", "# Flags\n\nWhat `torchkf COMMAND --help` prints.\n\n" + "\n".join(helps)
    for package in surface.PACKAGES:
        yield f"reference/{package}.md", _reference(package)
    index = "# Gallery\n\nEach is a short program in `examples/`, which the tests run.\n"
    for path in EXAMPLES:
        source = path.read_text()
        tree = ast.parse(source)
        title, _, about = (ast.get_docstring(tree) or "").partition("\n")
        title, code = title.rstrip("."), "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
        picture = f"![{title}](../figures/gallery/{path.stem}.png)"
        index += f"\n## [{title}]({path.stem}.md)\n\n{picture}\n"
        run = f"`python examples/{path.name}`"
        yield f"gallery/{path.stem}.md", f"# {title}\n{about}\n\n{picture}\n\n{run}\n\n```python\n{code}\n```\n"
    yield "gallery/index.md", index


def _reference(package: str) -> str:
    module, blocks = importlib.import_module(package), [f"# {package}\n"]
    for name in sorted(module.__all__):
        thing = getattr(module, name)
        if not (inspect.isclass(thing) or inspect.isfunction(thing)):
            blocks.append(f"## {name}\n\n`{thing!r}`\n")
            continue
        members = ", ".join(surface.MEMBERS.get(name, "").split())
        options = f"heading: {name}, toc_label: {name}, members: [{members}]"
        if name in surface.NOT_CONSTRUCTED:
            options += ", merge_init_into_class: false"
        blocks.append(f"::: {thing.__module__}.{thing.__qualname__}\n    options: {{{options}}}\n")
    return "\n".join(blocks)
