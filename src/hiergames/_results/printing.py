"""A result as text: the verdict, then a table with error bars."""

from __future__ import annotations

import html
import math
from typing import TYPE_CHECKING

from hiergames._util.validation import subscript

if TYPE_CHECKING:
    from hiergames._results.result import Result

MOST_ENTRIES, MOST_VARIABLES = 16, 20
COLUMNS = "variable", "level", "value", "+/- (95%)"
HEADLINES = {
    "converged": "Converged",
    "budget": "Not converged",
    "stopped": "Stopped",
    "not_equilibrium": "Not an equilibrium",
    "failed": "Failed",
}
CHECKS = {
    "proved": "no deviation can pay, since every leader's problem is convex",
    "all": "every leader's deviations were searched",
    "partial": "some leaders' deviations were searched",
    "skipped": "deviations were not searched",
}


def verdict(result: Result) -> list[str]:
    return [
        f"{HEADLINES[result.status]}. {result.message}",
        f"Check: {result.check} ({CHECKS[result.check]}).",
        f"Residual {result.residual:.2g} after {result.samples:,} scenario evaluations.",
    ]


def rounded(value: float, error: float) -> str:
    """The digits that the error leaves meaningful, and one more."""
    digits = 6
    if 0 < error < math.inf and math.isfinite(value) and value:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value + 0.0:.{min(max(digits, 2), 10)}g}"


def table_rows(result: Result) -> list[tuple[str, str, str, str]]:
    """Name, level, value and error, for the entries that fit on a screen."""
    rows = []
    variables = result._layout
    for variable in variables[:MOST_VARIABLES]:
        level = "leader" if variable.is_leader else "follower, mean"
        values, errors = result._numbers(variable)
        if all(map(math.isnan, values)):
            rows.append((variable.name, level, "undefined", ""))
            continue
        shown = (
            range(len(values)) if len(values) <= MOST_ENTRIES else [0, 1, 2, -1, len(values) - 1]
        )
        for k in shown:
            name = variable.name + subscript(k, variable.shape) if k >= 0 else "..."
            numbers = (level, rounded(values[k], errors[k]), f"{errors[k]:.2g}")
            rows.append((name, *(numbers if k >= 0 else ("", "", ""))))
    if len(variables) > MOST_VARIABLES:
        rows.append((f"and {len(variables) - MOST_VARIABLES} more", "", "", ""))
    return rows


def result_text(result: Result) -> str:
    rows = [COLUMNS, *table_rows(result)]
    a, b, c, d = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [f"{row[0]:<{a}}  {row[1]:<{b}}  {row[2]:>{c}}  {row[3]:>{d}}".rstrip() for row in rows]
    return "\n".join([*verdict(result), "", *lines])


def result_html(result: Result) -> str:
    def row(cells: tuple[str, ...], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    lines = "<br>".join(map(html.escape, verdict(result)))
    body = "".join(row(cells, "td") for cells in table_rows(result))
    # The classes keep a notebook from typesetting a name that has dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{lines}</p><table>'
        f"<thead>{row(COLUMNS, 'th')}</thead><tbody>{body}</tbody></table></div>"
    )
