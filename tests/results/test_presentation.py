"""Tables, plots and progress bars."""

import io
import pickle
import sys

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
