"""Collects the rows of a benchmark run, and writes them as text, JSON and a plot."""

from __future__ import annotations

import json
import os
import platform
import re
from importlib import metadata, util
from pathlib import Path
from typing import Any, TextIO

import hiergames as hg
from hiergames._kernels.machine import simd_level

PEERS = ("numpy", "scipy", "numba", "jax", "optimistix", "casadi", "daqp", "quantecon")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def hardware() -> dict[str, Any]:
    listing = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    versions = {"python": platform.python_version(), "hiergames": hg.__version__}
    return {
        "processor": model[1] if model else platform.processor() or platform.machine(),
        "cores": usable_cores(),
        "vectors": ("portable", "AVX2", "AVX-512")[simd_level()],
        "system": f"{platform.system()} {platform.machine()}",
        "versions": versions | {p: metadata.version(p) for p in PEERS if util.find_spec(p)},
    }


def show_number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def show_seconds(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("us", 1e-6)):
        if seconds >= size:
            return f"{show_number(seconds / size)} {unit}"
    return f"{show_number(seconds * 1e9)} ns"


class Report:
    def __init__(self, stream: TextIO, quick: bool) -> None:
        self.stream, self.quick = stream, quick
        self.hardware = hardware()
        self.section = ""
        self.rows: list[dict[str, Any]] = []
        self._say(self._machine)
        self._say(", ".join(f"{name} {v}" for name, v in self.hardware["versions"].items()))
        if quick:
            self._say("Quick run: sizes are too small for the figures to be quoted.")

    @property
    def has_failures(self) -> bool:
        return any(row["kind"] == "failure" for row in self.rows)

    @property
    def _machine(self) -> str:
        return "{processor}, {cores} cores, {vectors}, {system}".format(**self.hardware)

    def begin(self, section: str) -> None:
        self.section = section
        self._say(f"\n[{section}]")

    def ratio(
        self,
        name: str,
        ours_seconds: float,
        peer_name: str,
        peer_seconds: float,
        target: float | None = None,
    ) -> None:
        """The speed-up is the peer's time over ours, and `target` the least that is wanted."""
        speed_up = float(peer_seconds / ours_seconds)
        self._add(
            "ratio",
            name,
            f"{show_number(speed_up)}x {peer_name} "
            f"({show_seconds(ours_seconds)} against {show_seconds(peer_seconds)})",
            None if target is None else (f"{target:g}x", speed_up >= target),
            seconds=float(ours_seconds),
            peer=peer_name,
            peer_seconds=float(peer_seconds),
            speed_up=speed_up,
            target=target,
        )

    def figure(self, name: str, value: float, unit: str, at_most: float | None = None) -> None:
        self._add(
            "figure",
            name,
            f"{show_number(value)} {unit}".rstrip(),
            None if at_most is None else (f"at most {at_most:g}", bool(value <= at_most)),
            value=float(value),
            unit=unit,
            at_most=at_most,
        )

    def skip(self, name: str, reason: str) -> None:
        self._add("skip", name, f"skipped, {reason}", None, reason=reason)

    def fail(self, error: Exception) -> None:
        reason = f"{type(error).__name__}: {' '.join(str(error).split())}"
        self._add("failure", self.section, f"FAILED, {reason}", None, reason=reason)

    def summarise(self) -> None:
        judged = [row for row in self.rows if row["met"] is not None]
        self._say(f"\n{sum(row['met'] for row in judged)} of {len(judged)} targets met.")
        for row in self.rows:
            if row["kind"] == "failure":
                self._say(f"  failed: section {row['name']}")
            elif row["met"] is False:
                self._say(f"  missed: {self._label(row)}")

    def to_json(self) -> str:
        run = {"version": 1, "quick": self.quick, "hardware": self.hardware, "rows": self.rows}
        return json.dumps(run, indent=1)

    def plot(self, path: str) -> None:
        rows = [row for row in self.rows if row["kind"] == "ratio"][::-1]
        if not rows or not util.find_spec("matplotlib"):
            self.skip("plot", "Matplotlib is not installed" if rows else "there are no ratios")
            return
        from matplotlib.figure import Figure

        figure = Figure(figsize=(11, 1.3 + 0.24 * len(rows)), layout="constrained")
        axes = figure.subplots()
        for k, row in enumerate(rows):
            speed_up, target = row["speed_up"], row["target"]
            colour = {True: "tab:blue", False: "tab:orange", None: "0.65"}[row["met"]]
            axes.barh(k, speed_up - 1, left=1, color=colour)
            axes.text(1.01, k, f"{show_number(speed_up)}x", va="center", size=8,
                      transform=axes.get_yaxis_transform())  # fmt: skip
            if target is not None:
                axes.plot(target, k, "k|", markersize=12)
        axes.axvline(1, color="black", linewidth=0.6)
        axes.set_yticks(range(len(rows)), map(self._label, rows), size=8, parse_math=False)
        axes.set(xscale="log", ylim=(-0.7, len(rows) - 0.3))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_xlabel("Speed-up. Tick: target. Blue: met. Orange: missed.")
        figure.suptitle(self._machine, size=10)
        figure.savefig(path, dpi=120)

    @staticmethod
    def _label(row: dict[str, Any]) -> str:
        return row["name"] + (f", against {row['peer']}" if "peer" in row else "")

    def _add(
        self, kind: str, name: str, text: str, verdict: tuple[str, bool] | None, **fields: Any
    ) -> None:
        met = verdict and verdict[1]
        self.rows.append({"section": self.section, "kind": kind, "name": name, "met": met} | fields)
        ending = f"; target {verdict[0]}: {'met' if met else 'MISSED'}" if verdict else ""
        self._say(f"  {name}: {text}{ending}")

    def _say(self, line: str) -> None:
        print(line, file=self.stream, flush=True)
