"""Ways to measure: interleaved timings, and jobs that need a process of their own."""

from __future__ import annotations

import json
import math
import subprocess
import sys
import time
from collections.abc import Callable
from importlib import util
from pathlib import Path
from typing import Any


def least_seconds(*jobs: Callable[[], object], repeats: int) -> list[float]:
    """Each job's least wall time, after a call to warm up. Taking turns shares out the noise."""
    for job in jobs:
        job()
    least = [math.inf] * len(jobs)
    for _ in range(repeats):
        for k, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            least[k] = min(least[k], time.perf_counter() - start)
    return least


def installed(report: Any, row: str, peer: str) -> bool:
    """Whether the package `peer` is there. If not, the row is reported as skipped."""
    found = util.find_spec(peer.lower()) is not None
    if not found:
        report.skip(row, f"{peer} is not installed")
    return found


def in_new_process(job: Callable[..., Any], *arguments: Any, package_in: Path | None = None) -> Any:
    """Call a function of this folder in a new interpreter. Arguments and answer go as JSON.

    `package_in` is the folder of another build of hiergames, to import in place of this one.
    """
    folders = [str(Path(__file__).resolve().parent), *([str(package_in)] if package_in else [])]
    lines = [
        f"import json, sys; sys.path[:0] = {folders!r}",
        f"from {job.__module__} import {job.__name__} as job",
        f"print(json.dumps(job(*json.loads({json.dumps(arguments)!r}))))",
    ]
    if package_in:
        # An editable install would win over the path, and be compared with itself.
        lines.append(f"import hiergames; assert hiergames.__file__.startswith({folders[1]!r})")
    command = [sys.executable, "-c", "; ".join(lines)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=600)
    return json.loads(done.stdout.splitlines()[-1])


def peak_megabytes() -> float:
    """The most memory that this process has held so far."""
    status = Path("/proc/self/status")
    if status.exists():
        # Linux's ru_maxrss starts from the parent's peak; this figure starts afresh.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6
