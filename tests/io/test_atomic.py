"""`save` and `export` keep the rules that `open` would."""

import os
import stat

import pytest

import hiergames as hg

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these are the rules of POSIX")


@pytest.fixture(scope="module", params=["save", "export"])
def write(request):
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, (x - 1) ** 2)
    if request.param == "save":
        return hg.solve(game, rng=0, threads=1).save
    return lambda path: hg.export(game, path)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_the_mode_is_kept_and_a_link_followed(write, mode, tmp_path):
    (tmp_path / "file").write_text("before")
    (tmp_path / "file").chmod(mode)
    (tmp_path / "link").symlink_to("file")
    write(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "file").read_bytes() != b"before"
    assert stat.S_IMODE((tmp_path / "file").stat().st_mode) == mode


def test_what_may_not_be_written_is_left_alone(write, tmp_path):
    (tmp_path / "kept").write_text("before")
    (tmp_path / "kept").chmod(0o444)
    (tmp_path / "folder").mkdir()
    os.mkfifo(tmp_path / "pipe")
    for name in ("kept", "folder", "pipe", "nowhere/file"):
        with pytest.raises(OSError, match=name):
            write(tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["folder", "kept", "pipe"]
    assert (tmp_path / "kept").read_text() == "before"
    assert (tmp_path / "pipe").is_fifo()
