"""A result as text: the verdict in plain words, then a table with error bars and spreads."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hiergames._results.outline import Outline
from hiergames._util.text import printable, shortened

if TYPE_CHECKING:
    from hiergames._api.sweep import Sweep
    from hiergames._results.result import Result

Row = tuple[str, ...]

# A quantity is shown whole up to the first length, or up to the second in a table that is not long.
ALWAYS_WHOLE, SOMETIMES_WHOLE, LONG_TABLE = 48, 200, 300
FIRST_ROWS, LAST_ROWS, MOST_QUANTITIES, LONGEST_NAME = 10, 3, 40, 100
MOST_CASES, LONGEST_CASE = 8, 20
COLUMNS, SPREAD_COLUMNS = ("name", "level", "value", "+/- (95%)"), ("low", "high")
SPREAD_NOTE = (
    "Where there is a low and a high, the value is a mean over scenarios, nine in ten of which lie "
    "between the two. +/- is the error of the computation."
)
HEADLINES = {
    "converged": "Converged",
    "budget": "Not converged",
    "stopped": "Stopped",
    "not_equilibrium": "Not an equilibrium",
    "failed": "Failed",
}
MEANINGS = {
    "converged": "no leader gains by a small change of its own decision",
    "budget": "the run ended before the answer was as accurate as you asked",
    "stopped": "this is how far the run had come",
    "not_equilibrium": "a leader can do better than at this point",
    "failed": "no equilibrium was found",
}
CHECKS = {
    "proved": "no leader can gain by a large change either",
    "all": "every leader's larger changes were searched too",
    "partial": "only some of the larger changes were searched, so a better point may exist",
    "skipped": "larger changes were not searched, so a better point may exist",
}


def verdict(result: Result) -> list[str]:
    check = CHECKS[result.check]
    if result.check == "proved" and not result.success:
        check = "a point where no small change pays would be an equilibrium"
    elif result.check == "all" and result.success:
        check += ", and none was found to pay"
    return [
        f"{HEADLINES[result.status]}: {MEANINGS[result.status]}.",
        f"Check: {result.check} ({check}).",
        " ".join(map(printable, result.message.split("\n"))),
        f"Residual {result.residual:.2g} after {result.samples:,} scenario evaluations.",
    ]


def rounded(value: float, error: float) -> str:
    """The digits that the error leaves meaningful, and one more."""
    digits = 6
    if 0 < error < math.inf and math.isfinite(value) and value:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return _significant(value, min(max(digits, 2), 8))


def _significant(value: float, digits: int) -> str:
    """Sums of money keep their zeros, and have no exponent."""
    text = f"{value + 0.0:.{digits}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e12 else text


def table_rows(result: Result) -> list[Row]:
    """The heading, then the entries that fit on a page. A spread is shown where there is one."""
    layout = result._layout
    # Outputs are what a study is for, so it is variables that make room.
    outputs = [outline for outline in layout if outline.is_output][: MOST_QUANTITIES // 2]
    shown = [o for o in layout if not o.is_output][: MOST_QUANTITIES - len(outputs)]
    shown += [outline for outline in layout if outline.is_output][: MOST_QUANTITIES - len(shown)]
    is_long = sum(o.size for o in shown if o.size <= SOMETIMES_WHOLE) > LONG_TABLE
    most = ALWAYS_WHOLE if is_long else SOMETIMES_WHOLE
    rows: list[Row] = [COLUMNS + SPREAD_COLUMNS]
    for outline in shown:
        rows += _rows_of(result, outline, most)
    if len(layout) > len(shown):
        rows.append((f"and {len(layout) - len(shown)} more",))
    width = max(len(COLUMNS), *map(len, rows[1:]))
    return [(row + ("",) * width)[:width] for row in rows]


def _rows_of(result: Result, outline: Outline, most: int) -> list[Row]:
    values, errors = result._numbers(outline)
    if np.isnan(values).all():
        return [(shortened(outline.name, LONGEST_NAME), outline.level, "undefined")]
    spread, names = result._spread(outline), outline.labels()

    def row(k: int) -> Row:
        name = shortened(names[k], LONGEST_NAME)
        cells = name, outline.level, rounded(values[k], errors[k]), _significant(errors[k], 2)
        if not spread[0, k] > 1e-12 * abs(values[k]):
            return cells
        return *cells, _significant(spread[1, k], 4), _significant(spread[3, k], 4)

    if outline.size <= most:
        return list(map(row, range(outline.size)))
    gap = (f"... {outline.size - FIRST_ROWS - LAST_ROWS:,} more",)
    return [*map(row, range(FIRST_ROWS)), gap, *map(row, range(-LAST_ROWS, 0))]


def sweep_rows(sweep: Sweep) -> list[Row]:
    """A column for each of the first cases: its parameters, its status and its values."""
    results, layout = list(sweep)[:MOST_CASES], next(iter(sweep))._layout
    names = [name for name in sweep._names for _ in range(sweep._runs)] or range(len(sweep))
    rows = [("case", *(shortened(str(name), LONGEST_CASE) for name in names[:MOST_CASES]))]
    for name, values in list(sweep._settings().items())[:ALWAYS_WHOLE]:
        cells = (f"{value:g}" if np.ndim(value) == 0 else "array" for value in values[:MOST_CASES])
        rows.append((shortened(name, LONGEST_NAME), *cells))
    rows.append(("status", *(str(result.status) for result in results)))
    for outline in layout[:MOST_QUANTITIES]:
        numbers = [None if r.status == "failed" else r._numbers(outline) for r in results]
        shown = outline.size if outline.size <= ALWAYS_WHOLE else FIRST_ROWS
        for k, name in enumerate(outline.labels()[:shown]):
            cells = ("" if pair is None else rounded(pair[0][k], pair[1][k]) for pair in numbers)
            rows.append((shortened(name, LONGEST_NAME), *cells))
        if shown < outline.size:
            rows.append((f"... {outline.size - shown:,} more", *[""] * len(results)))
    if len(sweep) > len(results) or len(layout) > MOST_QUANTITIES:
        rows.append(("to_frame() has the rest", *[""] * len(results)))
    return rows


def text_table(rows: Sequence[Row], words: int) -> list[str]:
    """The first `words` columns are set to the left, and the numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if k < words else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def html_table(above: Sequence[str], rows: Sequence[Row], below: Sequence[str] = ()) -> str:
    def row(cells: Row, tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    def paragraph(lines: Sequence[str]) -> str:
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>" if lines else ""

    body = "".join(row(cells, "td") for cells in rows[1:])
    # The classes keep a notebook from typesetting a name that has dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{paragraph(above)}<table><thead>'
        f"{row(rows[0], 'th')}</thead><tbody>{body}</tbody></table>{paragraph(below)}</div>"
    )


def result_text(result: Result) -> str:
    rows = table_rows(result)
    note = ["", *SPREAD_NOTE.replace(" nine", "\nnine").split("\n")] * (rows[0] != COLUMNS)
    return "\n".join([*verdict(result), "", *text_table(rows, 2), *note])


def result_html(result: Result) -> str:
    rows = table_rows(result)
    return html_table(verdict(result), rows, [SPREAD_NOTE] * (rows[0] != COLUMNS))
