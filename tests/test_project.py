"""Rules for the whole tree: import directions, docstrings, and a manual whose code runs."""

import ast
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import hiergames as hg

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MAY_IMPORT = {
    "_model": set(),
    "_kernels": set(),
    "_compiler": {"_model"},
    "_methods": {"_model", "_compiler", "_kernels"},
    "_analysis": {"_model", "_compiler", "_kernels", "_methods"},
}


def folders_imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("hiergames."))


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_one_way(folder):
    paths = list((ROOT / "src" / "hiergames" / folder).rglob("*.py"))
    assert paths
    for path in paths:
        assert set(folders_imported_by(path)) & set(MAY_IMPORT) <= MAY_IMPORT[folder] | {folder}, (
            path
        )


@pytest.mark.parametrize("name", hg.__all__)
def test_public_names_are_documented(name):
    item = getattr(hg, name)
    members = vars(item).items() if inspect.isclass(item) else []
    methods = [method for key, method in members if key[0] != "_" and inspect.isfunction(method)]
    assert [part for part in (item, *methods) if not part.__doc__] == []
    assert re.search(rf"hg\.{name}\b", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"))


def runnable_code(page):
    text = page.read_text(encoding="utf-8")
    return re.findall(
        r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize("page", list(filter(runnable_code, PAGES)), ids=lambda page: page.name)
def test_the_manuals_code_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(runnable_code(page)), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", script],
        cwd=tmp_path,
        env={**os.environ, "MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(
        r"\]\((?!http|#)([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8")
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []
