"""Run the benchmarks. Answers are compared before times, and times are printed as ratios.

A section is a module of this folder with a function `run(report, quick)`.
`python bench/run.py paper ...` reproduces the paper's tables; it has its own `--help`.
"""

from __future__ import annotations

import argparse
import importlib
import os
import re
import sys
import traceback
from pathlib import Path

LONG_SECTIONS = (
    "linear_bilevel",
    "whole_numbers",
    "large_grid_games",
    "private_coverage",
    "linked_coverage",
    "coverage_study",
    "families",
    "bimatrix",
    "ablation",
    "planted",
    "roads",
)


def sections() -> list[str]:
    """Found by reading, not importing, so that one section's imports cost the others nothing."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return [f.stem for f in files if re.search(r"^def run\(\s*report", f.read_text("utf-8"), re.M)]


def parse(argv: list[str]) -> argparse.Namespace:
    known = sections()
    usual = [name for name in known if name not in LONG_SECTIONS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="section",
        help=f"any of {', '.join(known)}; by default all but {', '.join(LONG_SECTIONS)}",
    )
    parser.add_argument("--quick", action="store_true", help="small sizes: a check, not a measure")
    parser.add_argument(
        "--json", nargs="?", const="-", metavar="FILE", help="also write JSON, by default to stdout"
    )
    parser.add_argument("--plot", metavar="FILE", help="draw the ratios (needs Matplotlib)")
    options = parser.parse_intermixed_args(argv)
    if options.json in known:
        options.sections.append(options.json)
        options.json = "-"
    for name in options.sections:
        if name not in known:
            parser.error(f"there is no section {name!r}; choose from {', '.join(known)}")
    for path in (options.json, options.plot):
        if path and not Path(path).parent.is_dir():
            parser.error(f"the folder of {path} does not exist")
    options.sections = options.sections or usual
    return options


def main(argv: list[str]) -> int:
    """Exit status 1 means a wrong answer or an error. A missed target is only reported."""
    # BLAS reads these when NumPy is first imported. Rows are for one thread unless they say not.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[variable] = "1"
    if argv[:1] == ["paper"]:
        return importlib.import_module("paper").main(argv[1:]) or 0
    options = parse(argv)
    from reporting import Report

    report = Report(sys.stderr if options.json == "-" else sys.stdout, options.quick)
    for name in options.sections:
        report.begin(name)
        try:
            importlib.import_module(name).run(report, options.quick)
        except Exception as error:
            traceback.print_exc()
            report.fail(error)
    report.summarise()
    if options.json == "-":
        print(report.to_json())
    elif options.json:
        Path(options.json).write_text(report.to_json() + "\n", "utf-8")
    if options.plot:
        report.plot(options.plot)
    return int(report.has_failures)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
