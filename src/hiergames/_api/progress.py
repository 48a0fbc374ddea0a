"""Progress bars. tqdm is imported only once a bar is to be shown."""

from __future__ import annotations

import importlib.util
import math
import sys
import time
from typing import Any

from hiergames._solvers.driver import Run
from hiergames._util.errors import ModelError
from hiergames._util.extras import optional_module

QUIET_SECONDS = 2.0
STYLE = "{percentage:3.0f}%|{bar}| {elapsed} {desc}"


class Progress:
    def __init__(self, wanted: Any) -> None:
        if wanted not in (None, True, False):
            raise ModelError(f"progress must be None, True or False, not {wanted!r}.")
        if wanted:
            optional_module("tqdm", "progress=True")
        self._began, self._bar, self._is_asked = time.monotonic(), None, bool(wanted)
        self._delay = QUIET_SECONDS if wanted is None else 0.0 if wanted else math.inf
        self._first_error_ratio = math.inf

    def show(self, share: float, text: str) -> None:
        if self._bar is None and time.monotonic() - self._began >= self._delay:
            self._bar, self._delay = self._open(), math.inf
        bar: Any = self._bar
        if bar is not None:
            bar.set_description_str(text, refresh=False)
            bar.update(max(min(share, 1.0) - bar.n, 0.0))

    def show_run(self, run: Run) -> None:
        """How far the error has come toward the tolerance, in digits; or the budget, if further."""
        if self._delay == math.inf and self._bar is None:
            return
        session, error_ratio = run.session, run.error_ratio
        allowed = max(session.interruptions.deadline - self._began, 1e-9)
        share = max(
            session.samples / session.max_samples, (time.monotonic() - self._began) / allowed
        )
        text = f"residual {run.estimate.residual:.2g}"
        if math.isfinite(error_ratio):
            if not error_ratio <= self._first_error_ratio < math.inf:
                self._first_error_ratio = error_ratio
            left = (
                math.log(error_ratio) / math.log(self._first_error_ratio)
                if error_ratio > 1
                else 0.0
            )
            share, text = max(share, 1 - left), f"error {error_ratio:.2g} x tolerance"
        self.show(share, f"{text}, {session.samples:,} samples")

    def close(self) -> None:
        bar: Any = self._bar
        if bar is not None:
            bar.close()

    def _open(self) -> Any:
        in_notebook = "ipykernel" in sys.modules
        is_watched = in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
        # A program with no console, as under pythonw, has nowhere to draw.
        if sys.stderr is None or not (self._is_asked or is_watched):
            return None
        has_widgets = in_notebook and importlib.util.find_spec("ipywidgets") is not None
        try:
            module = importlib.import_module("tqdm.auto" if has_widgets else "tqdm")
        except ImportError:
            return None
        return module.tqdm(total=1.0, bar_format=STYLE, miniters=0, leave=self._is_asked)
