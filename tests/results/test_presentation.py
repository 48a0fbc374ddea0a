"""Tables, plots and progress bars."""

import io
import pickle
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import hiergames as hg
from hiergames._api import progress

AWKWARD = "_<b>$\\frac$&"


@pytest.fixture(scope="module")
def game():
    game = hg.Game()
    x, y = game.leaders(AWKWARD, 2, lower=0), game.follower("y")
    level = game.parameter("$\\p$", 12.0) + game.random("w", stats.uniform(-1, 2))
    game.maximize(x, (level - x.sum()) * x)
    game.minimize(y, (y - x.sum()) ** 2)
    return game


def test_frame_and_pickle(game):
    frame = pickle.loads(pickle.dumps(hg.solve(game, rng=0))).to_frame()
    assert frame.index.tolist() == [f"{AWKWARD}[0]", f"{AWKWARD}[1]", "y"]
    assert frame["level"].tolist() == ["leader", "leader", "follower"]
    np.testing.assert_allclose(frame["value"], [4, 4, 8], rtol=1e-4)


def test_names_stay_text_in_the_notebook_table(game):
    page = hg.solve(game, rng=0)._repr_html_()
    assert "<b>" not in page
    assert "_&lt;b&gt;$\\frac$&amp;[1]" in page


def test_names_stay_text_in_plots(game):
    pytest.importorskip("matplotlib").use("Agg")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    single, swept = hg.solve(game, rng=0).plot(), hg.sweep(game, {"$\\p$": [9, 3]}, rng=0).plot()
    for figure in (single, swept):
        figure.savefig(io.BytesIO(), format="png")
        pyplot.close(figure)
    assert single.axes[1].get_title() == f"{AWKWARD} (leader)"
    assert swept.axes[0].get_legend().get_texts()[1].get_text() == f"{AWKWARD}[1]"
    np.testing.assert_allclose(swept.axes[0].lines[0].get_xydata(), [[3, 1], [9, 3]], rtol=1e-4)


def test_control_characters_reach_no_terminal_and_no_svg(tmp_path):
    pytest.importorskip("matplotlib").use("Agg")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    game, name = hg.Game(), "a\x1b[2J\x07\u202e"
    x = game.leader(name, ([name, "b"], [name + "c", "d"]), upper=game.parameter(name + "p", 5))
    game.minimize(x, game.output(name + "o", ((x - 1) ** 2).sum()))
    result = hg.solve(game, rng=0)
    result.save(tmp_path / "result")
    sweeps = [hg.sweep(game, {name + "p": [1, 2]}), hg.sweep(game, cases={name: {}})]
    with pytest.raises(hg.ModelError) as refusal:
        hg.solve(game, parameters={name + "p": -np.inf})
    reports = [hg.explain(game), hg.verify(game, {name: 0}, rng=0), refusal.value]
    shown = [*reports, game, x, result, hg.load(tmp_path / "result"), *sweeps]
    texts = [*map(str, shown), *map(repr, shown), result._repr_html_(), sweeps[1]._repr_html_()]
    assert all(text.replace("\n", "").isprintable() for text in texts)
    for each in (result, *sweeps):
        each.plot(name).savefig(tmp_path / "figure.svg")
        pyplot.close()
        ElementTree.parse(tmp_path / "figure.svg")


def test_plots_have_labels_lines_for_hours_and_crosses_for_failures():
    pytest.importorskip("matplotlib").use("Agg")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    game, hours = hg.Game(), np.arange(24.0)
    p = game.parameter("p", 1.0)
    x = game.leaders("x", ["Alder", "Birch"])
    game.minimize(x, (x - np.sqrt(p) * np.array([1, 2])) ** 2)
    game.output("profile", x[0] * hours)
    bars, line = hg.solve(game, rng=0).plot("x", "profile").axes
    assert [tick.get_text() for tick in bars.get_xticklabels()] == ["Alder", "Birch"]
    np.testing.assert_allclose([bar.get_height() for bar in bars.patches], [1, 2])
    np.testing.assert_allclose(line.lines[0].get_xydata(), np.c_[hours, hours])
    with pytest.warns(hg.ConvergenceWarning):
        sweeps = [hg.sweep(game, {"p": [-1, 4]}), hg.sweep(game, cases={"a": {"p": -1}, "b": {}})]
    for sweep in sweeps:
        (axes,) = sweep.plot("x").axes
        assert axes.get_legend().get_texts()[-1].get_text() == "not converged"
        assert (axes.lines[-1].get_marker(), len(axes.lines[-1].get_xdata())) == ("x", 2)
    with pytest.raises(hg.ModelError, match="Did you mean 'profile'"):
        sweep.plot("profiles")
    pyplot.close("all")


def test_the_verdict_says_when_a_better_point_may_exist(game):
    result = hg.solve(game, rng=0)
    for check in ("proved", "all", "partial", "skipped"):
        result.check = check
        assert ("a better point may exist" in str(result)) == (check in ("partial", "skipped"))


def test_a_missing_extra_names_its_install_command(game, monkeypatch):
    result = hg.solve(game, rng=0)
    for name in ("pandas", "matplotlib.pyplot", "tqdm"):
        monkeypatch.setitem(sys.modules, name, None)
    uses = {
        "pandas": result.to_frame,
        "matplotlib": result.plot,
        "tqdm": lambda: hg.solve(game, progress=True),
    }
    for package, use in uses.items():
        with pytest.raises(ImportError, match=f"pip install {package}"):
            use()


@pytest.mark.parametrize(
    ("wanted", "is_terminal", "is_shown"),
    [(None, True, True), (None, False, False), (True, False, True), (False, True, False)],
)
def test_when_the_bar_shows(game, wanted, is_terminal, is_shown, monkeypatch):
    tqdm = pytest.importorskip("tqdm")
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: is_terminal})()
    # Its monitor thread would outlive the test, and other tests fork.
    monkeypatch.setattr(tqdm.tqdm, "monitor_interval", 0)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(sys, "stderr", stream)
    hg.solve(game, rng=0, progress=wanted)
    assert bool(stream.getvalue()) == is_shown
    assert ("x tolerance" in stream.getvalue()) >= bool(wanted)
