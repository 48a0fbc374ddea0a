"""The loader, on files that are old, damaged or made up."""

import struct
import zlib
from pathlib import Path

import embedding
import numpy as np
import pytest
from c_library import BAD_FILE, MAX_SAMPLES, NEWER_FILE, OK, OLDER_FILE, TOLERANCE
from embedding import SANITIZERS, Loaded, build, load_status, run

import hiergames as hg

HERE = Path(__file__).resolve().parent
# Written from `embedding.assorted` by releases 0.1.0 and 0.2.0. Never write them again.
VERSION_1, VERSION_2 = (HERE.parent / "data" / f"game-{version}.hgame" for version in (1, 2))


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2])
def test_every_version_still_opens(path):
    loaded, game = Loaded(path), embedding.assorted()
    point, scenario = {"x": [0.5, 1], "z": [0.1, 0.2, 0.3, 0.4]}, {"a": 4, "b": 2, "c": [1, 0.2]}
    loaded.set_parameter("k", [2, 1])
    status, y = loaded.reaction(np.hstack([*point.values()]), np.hstack([*scenario.values()]))
    assert status == OK
    np.testing.assert_allclose(y, np.hstack([*hg.reaction(game, point, scenario).values()]), 1e-8)
    loaded.set(TOLERANCE, 1e-2)
    loaded.set(MAX_SAMPLES, 200_000)
    status, x = loaded.vrspp(loaded.start())
    result = hg.solve(game, parameters={"k": [2, 1]}, rtol=2e-3, rng=0)
    assert status == OK
    np.testing.assert_allclose(x, np.hstack([result["x"], result["z"]]), atol=3e-2)
    loaded.set(MAX_SAMPLES, 1e7)
    status, again = loaded.solve(x)
    assert status == (OLDER_FILE if path is VERSION_1 else OK)
    np.testing.assert_allclose(again, np.hstack([result["x"], result["z"]]), atol=3e-2)


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2])
def test_truncated_or_altered_file_is_refused(path):
    data = path.read_bytes()
    assert load_status(data) == OK
    for at in [*range(40), *range(40, len(data), 101)]:
        assert load_status(data[:at]) == BAD_FILE
        altered = data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]
        assert load_status(altered) == (NEWER_FILE if 8 <= at < 12 else BAD_FILE)


def test_bytes_after_the_last_array_are_refused():
    data = VERSION_1.read_bytes()

    def sealed(body):
        rest = struct.pack("<Q", 24 + len(body)) + body
        return data[:12] + struct.pack("<I", zlib.crc32(rest)) + rest

    assert sealed(data[24:]) == data
    assert load_status(sealed(data[24:] + bytes(8))) == BAD_FILE


@pytest.mark.parametrize(
    ("make", "rounds"),
    [
        *((embedding.stackelberg, 1500), (embedding.assorted, 80), (embedding.tabulated, 10)),
        (embedding.crowded, 80),
    ],
)
def test_fuzzed_file_with_a_valid_checksum_is_harmless(make, rounds, tmp_path):
    fuzz = build(tmp_path, "cc", "-O1", HERE / "fuzz.c")
    hg.export(make(), tmp_path / "game")
    rounds *= 2 if SANITIZERS else 1
    accepted, refused = map(int, run(fuzz, tmp_path / "game", 0, rounds).split())
    assert min(accepted, refused) >= rounds / 20
