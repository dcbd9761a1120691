"""The code in the docs runs, their links lead somewhere, and the architecture is as they describe it."""

import ast
import re
import shutil
from functools import partial
from pathlib import Path

import pytest

import jaxpop

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def marked(page):
    return pytest.param(page, marks=[pytest.mark.extended] * (page.stem in ("seasons", "fishing-season")))


def sweep_two_points(sweep, model, grid, **settings):
    """The middle and the end of the last axis show that the code runs, and need no kernel compiled."""
    *others, last = grid
    middle = {name: [grid[name][len(grid[name]) // 2]] for name in others}
    return sweep(model, middle | {last: [grid[last][len(grid[last]) // 2], grid[last][-1]]}, **settings)


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "sweeps", tmp_path / "sweeps")
    monkeypatch.chdir(tmp_path)
    if page.parent.name == "tutorials":
        monkeypatch.setattr(jaxpop, "sweep", partial(sweep_two_points, jaxpop.sweep))
    namespace = {}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert bool(capsys.readouterr().out) == any("print(" in block for block in blocks(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_imports_run_one_way():
    layers = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(layers) == {path.parent.name for path in ROOT.glob("jaxpop/*/__init__.py")}
    for depth, layer in enumerate(layers):
        for path in ROOT.glob(f"jaxpop/{layer}/**/*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
            assert not {f"{module}.".split(".")[1] for module in modules if "jaxpop" in module} & {*layers[:depth]}, (
                path
            )
