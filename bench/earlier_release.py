"""A build of the first release, so that a benchmark can measure against it in the same run.

It is built once from the repository's history into `build-baseline/`. To use an existing build
instead, set HIERGAMES_BASELINE to the folder that holds its `hiergames` package.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from measuring import in_new_process

COMMIT = "dadb486"
NAME = f"release {COMMIT}"
REPOSITORY = Path(__file__).resolve().parents[1]


def available(report: Any, row: str) -> bool:
    """Whether the release can be had. If not, the row is reported as skipped."""
    found = folder() is not None
    if not found:
        report.skip(row, f"git does not have {COMMIT} here, and HIERGAMES_BASELINE is not set")
    return found


def in_earlier_release(job: Callable[..., Any], *arguments: Any) -> Any:
    """`measuring.in_new_process`, with the release as `hiergames`.

    The job's module must import only what the release had.
    """
    site = folder()
    if site is None:
        raise RuntimeError(f"There is no build of {COMMIT}: ask `available` first.")
    return in_new_process(job, *arguments, package_in=site)


@cache
def folder() -> Path | None:
    """Where the release's package is, or None if this is not a clone with its history."""
    if given := os.environ.get("HIERGAMES_BASELINE"):
        if not Path(given, "hiergames", "__init__.py").is_file():
            raise FileNotFoundError(
                f"HIERGAMES_BASELINE is {given!r}, which holds no package hiergames. Name the "
                f"folder that a build of {COMMIT} was installed in, or unset it."
            )
        return Path(given).resolve()
    site = REPOSITORY / "build-baseline" / f"{COMMIT}-{sys.implementation.cache_tag}"
    if not site.is_dir():
        if not _is_in_history():
            return None
        _build(site)
    return site


def _is_in_history() -> bool:
    command = ["git", "-C", str(REPOSITORY), "cat-file", "-e", f"{COMMIT}^{{commit}}"]
    return bool(shutil.which("git")) and not subprocess.run(command, capture_output=True).returncode


def _build(site: Path) -> None:
    """With this environment's compilers. `site` appears only once it is whole."""
    print(f"Building {COMMIT} into {site}, once.", file=sys.stderr)
    site.parent.mkdir(exist_ok=True)
    tools = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    with tempfile.TemporaryDirectory(dir=site.parent) as scratch:
        archive, source, built = (Path(scratch, name) for name in ("source.zip", "source", "site"))
        subprocess.run(["git", "-C", REPOSITORY, "archive", "-o", archive, COMMIT], check=True)
        with zipfile.ZipFile(archive) as files:
            files.extractall(source)
        options = ["--no-deps", "--no-build-isolation", "-Csetup-args=-Dlibrary=disabled"]
        command = [sys.executable, "-m", "pip", "install", "-q", *options, "-t", built, source]
        subprocess.run(command, check=True, stdout=sys.stderr, env={**os.environ, "PATH": tools})
        built.rename(site)
