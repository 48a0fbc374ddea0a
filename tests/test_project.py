"""Rules for the whole tree: docstrings, and a manual whose code runs."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hiergames as hg

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    shutil.copytree(ROOT / "docs" / "data", tmp_path, dirs_exist_ok=True)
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
