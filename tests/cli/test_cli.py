import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from cli.harness import DATA, MODEL, P, Y
from numpy.testing import assert_allclose
from truth import kkt_error

from bench.problems import application, points
from gpuproj import project
from gpuproj._cli import project as command


def test_every_output(run):
    extras = "--status", "s.csv", "--errors", "e.npy", "--multipliers", "m.csv", "--progress"
    code, out, err = run("project", MODEL, DATA / "points.csv", "-o", "x.csv", *extras)
    assert code == 0
    assert "3 of 3 points solved" in out
    assert "3/3" in err
    x, multipliers = (np.loadtxt(name, delimiter=",", skiprows=1) for name in ("x.csv", "m.csv"))
    assert kkt_error(P, Y, x, multipliers).max() <= 1e-9
    assert Path("m.csv").read_text().startswith("total,cap,floor,band\n")
    assert Path("s.csv").read_text().split() == ["status", *["SOLVED"] * 3]
    assert np.load("e.npy").shape == (3,)


LAYOUTS = {
    "one point": Y[0],
    "no points": Y[:0],
    "float32": Y.astype(np.float32),
    "fortran": np.asfortranarray(np.stack([Y, 2 * Y])),
    "big-endian integers": Y.astype(">i4"),
}


@pytest.mark.parametrize("array", LAYOUTS.values(), ids=LAYOUTS)
def test_layouts_in_small_blocks(run, monkeypatch, array):
    monkeypatch.setattr(command, "BLOCK_VALUES", 30)
    np.save("y.npy", array)
    assert run("project", MODEL, "y.npy", "-o", "x.npy")[0] == 0
    expected = project(array, P).x
    assert_allclose(np.load("x.npy"), expected, atol=1e-6, strict=True)


def test_unsolved_points_and_json(run):
    np.save("y.npy", [[np.nan, 0, 0], [1, 2, 3]])
    code, out, _ = run("project", MODEL, "y.npy", "-o", "x.npy", "--json")
    assert code == 1
    assert json.loads(out)["statuses"] == {"SOLVED": 1, "INVALID_INPUT": 1}


def test_info(run):
    report = json.loads(run("info", DATA / "small-format-1.npz", "--json")[1])
    assert (report["variables"], report["rows"], report["nonzeros"]) == (3, 4, 9)
    assert report["variable_names"] == ["wheat", "maize", "barley"]
    assert "wheat, maize, barley" in run("info", MODEL)[1]


def test_names_stay_text_and_read_back(run):
    text = (
        MODEL.read_text()
        .replace("wheat", "=A1+1")
        .replace("maize", "1E500")
        .replace("barley", "MAR1  ")
    )
    Path("m.mps").write_text(text)
    run("project", "m.mps", "y.npy", "-o", "x.csv")
    assert Path("x.csv").read_text().startswith("'=A1+1,'1E500,'MAR1\n")
    assert run("project", "m.mps", "x.csv", "-o", "x.npy")[::2] == (0, "")
    assert_allclose(np.load("x.npy"), project(Y, P).x, atol=1e-8)


def test_bad_input(run):
    Path("cut.npy").write_bytes(Path("y.npy").read_bytes()[:-8])
    Path("huge.npy").write_bytes(
        Path("y.npy").read_bytes().replace(b"(3, 3), }            ", b"(9999999999999, 3), }")
    )
    Path("link.npy").symlink_to("y.npy")
    np.save("narrow.npy", Y[:, :2])
    np.save("objects.npy", Y.astype(object))
    before = set(Path().iterdir())
    for source, output, message in [
        ("missing.npy", "x.npy", "missing.npy: No such file"),
        ("cut.npy", "x.npy", "cut short"),
        ("huge.npy", "x.npy", "claims shape (9999999999999, 3)"),
        ("narrow.npy", "x.npy", "the model has 3 variables"),
        ("objects.npy", "x.npy", "never loaded"),
        ("y.npy", "link.npy", "would overwrite"),
        ("y.npy", "x.ods", "cannot tell the format"),
        ("y.npy", "nowhere/x.npy", "does not exist"),
    ]:
        code, _, err = run("project", MODEL, source, "-o", output)
        assert code == 2
        assert message in err
    assert set(Path().iterdir()) == before
    assert (np.load("y.npy") == Y).all()


def test_memory_does_not_follow_the_file(run, monkeypatch):
    monkeypatch.setattr(command, "BLOCK_VALUES", 2**16)
    simplex = application("simplex")
    simplex.save("p.npz")
    np.save("y.npy", points(simplex, 4000))
    tracemalloc.start()
    assert run("project", "p.npz", "y.npy", "-o", "x.npy")[0] == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path("y.npy").stat().st_size / 8
