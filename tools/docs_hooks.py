"""MkDocs hooks that bring into the site the repository's files to which the manual links.

Pages link to `../examples/cournot.py` so that they also work in the repository. A link to a file
that does not exist is left as it is, and fails the build.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTWARD = re.compile(r"\]\(\.\./([\w./-]+)\)")


def _place(target: str) -> str | None:
    """A browser shows a text file, where it would download a script."""
    path = ROOT / target
    return f"repository/{target.strip('/')}.txt" if path.exists() else None


def on_files(files: Any, config: Any) -> Any:
    pages = [page.content_string for page in files.documentation_pages()]
    for target in sorted({found.strip("/") for text in pages for found in OUTWARD.findall(text)}):
        path, place = ROOT / target, _place(target)
        if place is not None:
            names = sorted(item.name for item in path.iterdir()) if path.is_dir() else None
            content = path.read_bytes() if names is None else "\n".join(names).encode()
            files.append(File.generated(config, place, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return OUTWARD.sub(lambda link: f"]({_place(link[1]) or '../' + link[1]})", markdown)
