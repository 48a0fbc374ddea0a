"""Compiles the C that Cython wrote for a native build with the compiler of another system.

For aarch64 it runs the C library's tests under qemu, and compares bits with the native library.
For Windows it links every extension module with MinGW-w64, against a Python for Windows.
"""

import argparse
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

TESTS = Path(__file__).resolve().parents[1]
PACKAGE = TESTS.parent / "src" / "hiergames"
CORE, LIBRARY = PACKAGE / "_kernels" / "core", PACKAGE / "_library"
RELEASE = re.search(r"version: '(.*)'", (TESTS.parent / "meson.build").read_text())[1]
FLAGS = [
    *("-O2", "-std=gnu11", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off"),
    *("-Wall", "-Wno-unused", "-Werror=implicit-function-declaration", f'-DHG_RELEASE="{RELEASE}"'),
    *("-I", CORE, "-I", LIBRARY / "include"),
]
BORDERED = CORE / "bordered" / "bordered.c"
FUZZ_ROUNDS = 200


def run(*command, cwd=None):
    return subprocess.check_output(list(map(str, command)), cwd=cwd, text=True)


def windows(built, out, python):
    if not (python / "include" / "Python.h").exists():
        sys.exit("Set WINDOWS_PYTHON to the folder of a Python for Windows, of this version.")
    compiler = ["x86_64-w64-mingw32-gcc", *FLAGS, "-DMS_WIN64", "-I", python / "include"]
    run(*compiler, "-c", BORDERED, "-o", out / "bordered.o")
    runtime = python / "python{}{}.dll".format(*sys.version_info)
    for source in sorted(built.rglob("*.pyx.c")):
        name = source.name.split(".")[0]
        if name == "library":
            run(*compiler, "-c", source, "-o", out / "library.o")
        else:
            objects = next(folder for folder in source.parents if folder.suffix == ".p")
            folder = out / objects.parent.relative_to(built / "src")
            folder.mkdir(parents=True, exist_ok=True)
            linked = out / "bordered.o", runtime, "-static", "-fopenmp"
            run(*compiler, "-shared", source, *linked, "-o", folder / f"{name}.pyd")
        print("compiled", name, flush=True)


def aarch64(built, out):
    sys.path[:0] = [str(TESTS), str(TESTS.parent / "bench")]
    import embedding

    import hiergames as hg

    compiler, emulator = "aarch64-linux-gnu-gcc", ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"]
    # The library uses nothing of Python, so the headers of this one will do.
    run(
        *(compiler, *FLAGS, "-fPIC", "-ffunction-sections", "-fdata-sections", "-shared"),
        *("-I", sysconfig.get_path("include"), *built.rglob("library.pyx.c"), BORDERED, "-lm"),
        f"-Wl,--gc-sections,--no-undefined,--version-script={LIBRARY / 'source' / 'exports.map'}",
        *("-o", out / "libhiergames.so"),
    )

    def program(source, compiler=compiler, library=out / "libhiergames.so"):
        path = out / f"{source.stem}-{compiler}"
        linked = library, f"-Wl,-rpath,{library.parent}", "-lm", "-pthread"
        run(compiler, *FLAGS, source, *linked, "-o", path)
        return path

    games = embedding.stackelberg, embedding.assorted, embedding.crowded
    for make in games:
        hg.export(make(), out / make.__name__)
    interface, fuzz, bits = (TESTS / "library" / f"{n}.c" for n in ("interface", "fuzz", "bits"))
    assert run(*emulator, program(interface), out / "stackelberg").strip() == RELEASE
    print("fuzzed:", run(*emulator, program(fuzz), out / "stackelberg", 0, FUZZ_ROUNDS), end="")
    native, emulated = program(bits, "cc", embedding.library_path()), program(bits)
    for make in games:
        here, there = (
            run(native, out / make.__name__),
            run(*emulator, emulated, out / make.__name__),
        )
        # Some of its elementary functions come from each system's own C library.
        assert _agree(here, there) if make is embedding.assorted else here == there, (here, there)
    print("The interface's tests pass, and three games give the same answers as here.")


def _agree(*outputs):
    """Whether two outputs of bits.c are within each other's error bars."""
    rows = [[map(float.fromhex, line.split()) for line in o.splitlines()[:-1]] for o in outputs]
    return all(abs(x - y) <= min(a, b) for (x, a), (y, b) in zip(*rows, strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=["aarch64", "windows"])
    parser.add_argument("built", type=Path, help="meson's folder of a native build")
    parser.add_argument("out", type=Path)
    parser.add_argument("--python", type=Path, default=Path())
    options = parser.parse_args()
    options.out.mkdir(exist_ok=True)
    if options.system == "windows":
        windows(options.built, options.out, options.python)
    else:
        aarch64(options.built, options.out.resolve())
