"""Install the package in each way that a user might, and run the README's example from it.

Usage: python tests/packaging/installs.py WHEEL. The source archive and the git URL hold the last
commit, not uncommitted changes.
"""

import os
import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
LOAD_LIBRARY = """
import ctypes, pathlib, sys
import hiergames as hg
assert pathlib.Path(hg.__file__).is_relative_to(sys.prefix), hg.__file__
assert pathlib.Path(hg.get_include(), "hiergames.h").is_file()
version = ctypes.CDLL(hg.get_library()).hg_version
version.restype = ctypes.c_char_p
assert version().decode() == hg.__version__
"""


def run(*command, **options):
    subprocess.run([str(word) for word in command], check=True, **options)


def readme_example():
    text = (CHECKOUT / "README.md").read_text("utf-8")
    block = re.search(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    if block is None:
        sys.exit("README.md has no python block.")
    return block[1]


def check_install(label, source, folder, *, bare_path=False):
    print(f"--- {label}", flush=True)
    python = folder / "venv" / "bin" / "python"
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    if bare_path:
        environment["PATH"] = str(python.parent)
    options = {"cwd": folder, "env": environment}
    run(python, "-m", "pip", "install", "--quiet", "--no-cache-dir", source, **options)
    run(python, "-W", "error", "-c", readme_example(), **options)
    run(python, "-c", LOAD_LIBRARY, **options)
    run(python, "-m", "pip", "uninstall", "--quiet", "--yes", "hiergames", **options)


def main(wheel):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        venv.create(folder / "venv", with_pip=True)
        check_install("wheel", wheel, folder)

        run(sys.executable, "-m", "auditwheel", "repair", "-w", folder / "repaired", wheel)
        (repaired,) = (folder / "repaired").glob("*.whl")
        check_install(f"{repaired.name}, no compiler on the path", repaired, folder, bare_path=True)

        run(sys.executable, "-m", "build", "--sdist", "--outdir", folder / "sdist", CHECKOUT)
        (archive,) = (folder / "sdist").glob("*.tar.gz")
        check_install("source archive", archive, folder)

        check_install("git URL", f"git+{CHECKOUT.as_uri()}", folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
