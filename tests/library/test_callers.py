"""Programs in C, C++, Fortran and Cython, built against the installed library."""

import os
import re
import runpy
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from embedding import SANITIZERS, build, library_path, run, sanitizer_flags, stackelberg

import hiergames as hg

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parents[1] / "examples" / "embedding"
INCLUDE = Path(hg.get_include())
STRICT = ("-Wall", "-Wextra", "-Werror", "-pedantic")


@pytest.fixture
def market(tmp_path):
    game = runpy.run_path(str(EXAMPLES / "export_market.py"))["market"]()
    hg.export(game, tmp_path / "market.hgame")
    return game


def assert_solves(game, level, x):
    expected = hg.solve(game, parameters={"level": level}, rng=0)["x"]
    np.testing.assert_allclose(x, expected, atol=1e-3 * expected.max())


def assert_simulates(game, output):
    _, *lines, summary = output.splitlines()
    rows = np.loadtxt(lines)
    assert len(rows) == 12 and summary.startswith("120 hours")
    for _, level, *x, error, shock, y0, y1 in rows[::5]:
        assert 0 < error <= 1e-4 * max(x)
        assert_solves(game, level, x)
        reaction = hg.reaction(game, {"x": x}, {"shock": shock}, parameters={"level": level})
        np.testing.assert_allclose([y0, y1], reaction["y"], atol=2e-5)


def test_every_face_lists_the_same_names():
    def named(path, pattern):
        return set(re.findall(pattern, path.read_text()))

    symbols = run("nm", "--dynamic", "--defined-only", library_path())
    exported = {line.split()[-1] for line in symbols.splitlines()}
    functions, constants = r"\b(hg_\w+)\(", r"\bHG_[A-Z_]+"
    assert named(HERE / "interface.c", functions) == exported
    for face in INCLUDE / "hiergames.h", Path(hg.__file__).parent / "capi.pxd":
        assert named(face, functions) == exported
        assert named(face, constants) == named(INCLUDE / "hiergames.h", constants)
    assert named(INCLUDE / "hiergames.f90", functions) >= exported
    values = r"(HG_\w+) = (\d+)"
    assert named(INCLUDE / "hiergames.f90", values) == named(INCLUDE / "hiergames.h", values)


def test_library_needs_no_python_and_never_prints_or_exits():
    needed = run("nm", "--dynamic", "--undefined-only", library_path())
    assert "calloc" in needed
    assert not re.findall(r" (_?Py\w*|\w*printf\w*|f?puts|_?exit|abort|GOMP\w*|pthread\w*)", needed)


@pytest.mark.parametrize(
    ("compiler", "standard", "language"), [("cc", "c99", "c"), ("c++", "c++11", "c++")]
)
def test_every_function(compiler, standard, language, tmp_path):
    source = "-x", language, HERE / "interface.c", "-x", "none"
    program = build(tmp_path, compiler, f"-std={standard}", *STRICT, "-pthread", *source)
    hg.export(stackelberg(), tmp_path / "game")
    assert run(program, tmp_path / "game").strip() == hg.__version__


def test_simulation_through_pkg_config(market, tmp_path):
    folder = str(library_path().parent / "pkgconfig")
    flags = run("pkg-config", "--cflags", "--libs", "hiergames", PKG_CONFIG_PATH=folder)
    compile_line = f'cc -std=c99 {" ".join([*STRICT, *sanitizer_flags()])} "$0" {flags}'
    run("sh", "-c", compile_line, EXAMPLES / "simulation.c", cwd=tmp_path)
    assert_simulates(market, run(tmp_path / "a.out", "market.hgame", 120, cwd=tmp_path))


def test_simulation_through_cmake(market, tmp_path):
    prefix = f"-DCMAKE_PREFIX_PATH={library_path().parents[1]}"
    run("cmake", "-S", EXAMPLES, "-B", tmp_path, prefix, CFLAGS=" ".join(sanitizer_flags()))
    run("cmake", "--build", tmp_path)
    assert_simulates(market, run(tmp_path / "simulation", "market.hgame", 120, cwd=tmp_path))


def build_fortran(folder, source):
    return build(folder, "gfortran", "-std=f2018", *STRICT, INCLUDE / "hiergames.f90", source)


def test_fortran_example(market, tmp_path):
    output = run(build_fortran(tmp_path, EXAMPLES / "caller.f90"), cwd=tmp_path)
    assert_solves(market, 40, np.array(output.split(), float))


def test_fortran_callbacks(tmp_path):
    numbers, *texts = run(build_fortran(tmp_path, HERE / "callbacks.f90")).splitlines()
    np.testing.assert_allclose(np.array(numbers.split(), float), [0.6, 0.8, 1, 2], atol=3e-3)
    assert texts == [hg.__version__, "success"]


def test_cython_example(market, tmp_path):
    pytest.importorskip("Cython", reason="Cython is not installed")
    library_path()
    run(sys.executable, "-m", "cython", "-3", EXAMPLES / "caller.pyx", "-o", tmp_path / "caller.c")
    python = sysconfig.get_path("include")
    build(tmp_path, "cc", "-shared", "-fPIC", "-I", python, "caller.c", name="caller.so")
    preload = {name: os.environ[name] for name in ("LD_PRELOAD", "ASAN_OPTIONS") if SANITIZERS}
    script = "import caller; print(*caller.solve_at(b'market.hgame', 40))"
    output = run(sys.executable, "-c", script, cwd=tmp_path, **preload)
    assert_solves(market, 40, np.array(output.split(), float))
