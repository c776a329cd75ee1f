import bz2
import gzip
import io
import lzma
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_array_equal
from truth import assert_certified, random_case, seeds, sides_of

from gpuproj import Polyhedron, project

DATA = Path(__file__).parent.parent / "data"
MPS = (DATA / "small.mps").read_text()
inf = np.inf
A = [[1, 1, 1], [2, 0, 1.5], [0, 1, 1], [1, -1, 0]]
SMALL = Polyhedron(A, [10, 4.5, 2, -3], [10, 12.5, inf, 1], [0, -inf, -1.5], [4, inf, inf])


def assert_same(P, expected):
    assert_array_equal(P.A.toarray(), expected.A.toarray())
    assert_array_equal(np.concatenate(sides_of(P)), np.concatenate(sides_of(expected)))


FORMS = {
    "plain.mps": MPS.encode(),
    "UPPER.MPS": MPS.encode(),
    "no-extension": MPS.encode(),
    "zipped.MPS.GZ": gzip.compress(MPS.encode()),
    "packed.mps.bz2": bz2.compress(MPS.encode()),
    "packed.xz": lzma.compress(MPS.encode()),
    "bom.mps": MPS.encode("utf-8-sig"),
    "wide.mps": MPS.encode("utf-16"),
    "crlf.mps": MPS.replace("\n", "\r\n").encode(),
    "cr.mps": MPS.replace("\n", "\r").encode(),
    "legacy.mps": ("* bl\xe9\n" + MPS).encode("cp1252"),
    "free.mps": "\n".join(
        " " * (line[0] == " ") + " ".join(line.split()) for line in MPS.splitlines()
    ).encode(),
    "fixed.mps": MPS.replace("wheat", "wh at").encode(),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_mps(tmp_path, name):
    (tmp_path / name).write_bytes(FORMS[name])
    assert_same(Polyhedron.from_mps(tmp_path / name), SMALL)


@pytest.mark.parametrize("name", ["m.lp", "M.LP", "m.txt"])
def test_lp(tmp_path, name):
    (tmp_path / name).write_text((DATA / "small.lp").read_text(), "utf-8-sig", newline="\r\n")
    expected = Polyhedron(A[:3], [10, -inf, 2], [10, 12.5, inf], SMALL.lower, SMALL.upper)
    assert_same(Polyhedron.from_mps(tmp_path / name), expected)


def test_every_kind_of_bound_and_relaxed_integers(tmp_path):
    kinds = {
        "UP 3": (0, 3),
        "LO -2": (-2, inf),
        "FX 5": (5, 5),
        "FR": (-inf, inf),
        "MI": (-inf, inf),
    }
    kinds |= {"PL": (0, inf), "BV": (0, 1), "LI 2": (2, inf), "UI 7": (0, 7), "SC 4": (0, 4)}
    columns = "".join(f" x{k} r 1\n" for k in range(len(kinds)))
    bounds = "".join(f" {kind[:2]} b x{k}{kind[2:]}\n" for k, kind in enumerate(kinds))
    (tmp_path / "m.mps").write_text(
        f"NAME\nROWS\n N o\n G r\nCOLUMNS\n{columns}RHS\nBOUNDS\n{bounds}ENDATA\n"
    )
    with pytest.warns(UserWarning, match="4 integer or semi-continuous variables are relaxed"):
        P = Polyhedron.from_mps(tmp_path / "m.mps")
    assert list(zip(P.lower, P.upper, strict=True)) == list(kinds.values())


BROKEN = {
    "line 16: the file is cut short": MPS[:400].encode(),
    "cut short or damaged": gzip.compress(MPS.encode())[:-30],
    "without ENDATA": b"",
    "not a text file": bytes(range(256)),
    "line 13: '1,5' is not a number": MPS.replace("1.5\n", "1,5\n").encode(),
    "never defines": MPS.replace("rhs       floor", "rhs       flour").encode(),
    "line 22: no value of 'wheat'": MPS.replace(
        " MI bound     maize", " LO bound     wheat     5"
    ).encode(),
}


@pytest.mark.parametrize("message", BROKEN)
def test_broken_mps(tmp_path, message):
    (tmp_path / "m.mps").write_bytes(BROKEN[message])
    with pytest.raises(ValueError, match=message):
        Polyhedron.from_mps(tmp_path / "m.mps")


@given(seeds)
def test_save_and_load(tmp_path, seed):
    P = random_case(seed)[1]
    P.save(tmp_path / "p.npz")
    assert_same(Polyhedron.load(tmp_path / "p.npz"), P)


def test_boxes_save_too(tmp_path):
    for P in (Polyhedron(None, upper=1), Polyhedron(None, upper=[1, 1])):
        P.save(tmp_path / "box.npz")
        assert project([3, 0], Polyhedron.load(tmp_path / "box.npz")).x.tolist() == [1, 0]


def test_what_earlier_releases_stored():
    loaded = Polyhedron.load(DATA / "small-format-1.npz")
    P, projector, result = pickle.loads((DATA / "pickles-0.1.pickle").read_bytes())
    for each in (loaded, P):
        assert_same(each, SMALL)
        assert each.variable_names == ("wheat", "maize", "barley")
    Y = [[1.5, -2.25, 9]]
    for each in (result, projector.project(Y, warm_start=result)):
        assert_certified(P, Y, each, weights=np.array([1, 2, 3]))
    assert result.stats.stage.tolist() == ["dense"]


def claiming(shape):
    np.lib.format.write_array_header_1_0(
        file := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


TAMPERED = {
    "format version 2": {"gpuproj_format": np.array(2)},
    "not written by Polyhedron.save": {"gpuproj_format": None},
    "lacks the array 'data'": {"data": None},
    "never loaded": {"data": np.array([{}])},
    "32 bits": {"shape": np.array([4, 10**15])},
    "claims shape": {"data": claiming((10**14,))},
    "indices must be": {"indices": np.full(9, 7)},
}


@pytest.mark.parametrize("message", TAMPERED)
def test_tampered_npz(tmp_path, message):
    with (
        np.load(DATA / "small-format-1.npz") as stored,
        zipfile.ZipFile(tmp_path / "p.npz", "w") as archive,
    ):
        for name, value in (dict(stored) | TAMPERED[message]).items():
            if value is not None:
                with archive.open(f"{name}.npy", "w") as file:
                    file.write(value) if isinstance(value, bytes) else np.save(file, value)
    with pytest.raises(ValueError, match=message):
        Polyhedron.load(tmp_path / "p.npz")
