"""The readers of MPS and LP: against what a file means, against HiGHS, and on damaged text."""

import contextlib
import os
import warnings
from pathlib import Path

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from truth import random_case, seeds, sides_of

from gpuproj import Polyhedron
from gpuproj._files.lp_tokens import Tokens
from gpuproj._files.read import read_model

inf = np.inf
DATA = Path(__file__).parent.parent / "data"


def read(tmp_path, text):
    path = tmp_path / ("m.mps" if "ROWS" in text else "m.lp")
    path.write_text(text)
    return read_model(path)


def meaning(model):
    """The rows as (terms, lower, upper), and the bounds that are not the default."""
    P, names = Polyhedron(*model.constraints), model.variable_names
    rows = [
        ({name: a for name, a in zip(names, row, strict=True) if a}, low, high)
        for row, low, high in zip(P.A.toarray(), P.row_lower, P.row_upper, strict=True)
    ]
    bounds = dict(zip(names, zip(P.lower, P.upper, strict=True), strict=True))
    return rows, {name: pair for name, pair in bounds.items() if pair != (0, inf)}


def lp(rows, rest="", objective="Minimize\n obj: p + q"):
    return f"{objective}\nSubject To\n{rows}\n{rest}\nEnd\n"


def mps(columns=" p r 1\n q r 2", rest="RHS\n set r 6", rows=" N cost\n L r", top="NAME t"):
    return f"{top}\nROWS\n{rows}\nCOLUMNS\n{columns}\n{rest}\nENDATA\n"


PQ = {"p": 1, "q": 2}
ROW = [(PQ, -inf, 6)]
SPACED = "    p         r 1       1\n    q q       r 1       2"
UNDERSTOOD = {
    "a constant on the left": (lp("p + 2 q - 1 <= 5"), ROW, {}),
    "variables on both sides": (
        lp("a: p <= 6 - 2 q\n p >= q; q + 1 = 3 p + 2 - p\n q <= 1 + 2"),
        [*ROW, ({"p": 1, "q": -1}, 0, inf), ({"p": -2, "q": 1}, 1, 1), ({"q": 1}, -inf, 3)],
        {},
    ),
    "a semicolon in a label": (lp("c;1;: p + 2 q <= 6"), ROW, {}),
    "names like arithmetic": (
        lp("c: x(1,2) + p/2 <= 1", "Bounds\n p/2 <= 4"),
        [({"x(1,2)": 1, "p/2": 1}, -inf, 1)],
        {"p/2": (0, 4)},
    ),
    "two sides": (lp("c: -1 <= p + 2q + 1 <= 7"), [(PQ, -2, 6)], {}),
    "two sides, downward": (lp("6 >= p + 2 q >= 3"), [(PQ, 3, 6)], {}),
    "the number first": (lp("6 >= p + 2 * q\n p = 1"), [*ROW, ({"p": 1}, 1, 1)], {}),
    "repeated terms": (lp("q + p\n + q - - 0 p =< 6;"), ROW, {}),
    "lazy rows": (
        lp("p >= 1", "Lazy Constraints\n l: p + 2 q <= 6"),
        [({"p": 1}, 1, inf), *ROW],
        {},
    ),
    "brackets": (lp("c[1]: x[0] - 2 x[a,-1] >= 0"), [({"x[0]": 1, "x[a,-1]": -2}, 0, inf)], {}),
    "names like numbers": (
        lp("inflow + 2e1e + nano <= 1"),
        [({"inflow": 1, "e": 20, "nano": 1}, -inf, 1)],
        {},
    ),
    "names like sections": (
        lp(
            "c: gen + bin + end <= 1\n gen - st >= 0",
            "Bounds\n bin <= 4\n gen free\nGenerals\n bin",
        ),
        [({"gen": 1, "bin": 1, "end": 1}, -inf, 1), ({"gen": 1, "st": -1}, 0, inf)],
        {"gen": (-inf, inf), "bin": (0, 4)},
    ),
    "rows with no terms": (
        lp("a: >= -1\n b: 0 <= 2\n -p <= 0"),
        [({}, -1, inf), ({}, -inf, 2), ({"p": -1}, -inf, 0)],
        {},
    ),
    "one line": (
        "max p st p + 2 q <= 6 bounds -inf <= p <= 1 2 <= q end",
        ROW,
        {"p": (-inf, 1), "q": (2, inf)},
    ),
    "comments": (lp("\\* a *\\ p /* b\n c */ + 2 q <= 6 \\ d"), ROW, {}),
    "binaries and semis": (
        lp("p + 2 q <= 6", "Binaries\n p\nBounds\n p <= 5\n 2 <= q <= 3\nSemi-Continuous\n q\nSOS"),
        ROW,
        {"p": (0, 1), "q": (0, 3)},
    ),
    "columns like sections": (mps("name r 1\n RHS r 2"), [({"name": 1, "RHS": 2}, -inf, 6)], {}),
    "a column in two places": (mps(" p cost 1\n q r 2\n p r 1"), ROW, {}),
    "dollar comments": (mps(" p r 1 $ a b\n q r 2 $", rows=" N cost $ c\n L r"), ROW, {}),
    "no set names": (
        mps(rest="RHS\n r 6\nRANGES\n r 2\nBOUNDS\n UP p 3\n MI q"),
        [(PQ, 4, 6)],
        {"p": (0, 3), "q": (-inf, inf)},
    ),
    "free, then bounded": (
        mps(rest="BOUNDS\n FR b p\n UP b p -3"),
        [(PQ, -inf, 0)],
        {"p": (-inf, -3)},
    ),
    "spaces in names": (
        mps(SPACED, "BOUNDS\n BV b         q q", " N  cost\n L  r 1"),
        [({"p": 1, "q q": 2}, -inf, 0)],
        {"q q": (0, 1)},
    ),
    "markers": (
        mps(" m 'MARKER' 'INTORG'\n p r 1\n q r 2\n m 'MARKER' 'INTEND'", "BOUNDS\n LO b q 1"),
        [(PQ, -inf, 0)],
        {"p": (0, 1), "q": (1, inf)},
    ),
    "tiny and Fortran numbers": (
        mps(" p r 1e-14\n q r 2D+0"),
        [({"p": 1e-14, "q": 2}, -inf, 6)],
        {},
    ),
    "a second set": (
        mps(rest="RHS\n a r 6\n b r 7\nBOUNDS\n UP a p 1\n UP b p 2"),
        ROW,
        {"p": (0, 1)},
    ),
    "a free row": (mps(" p r 1 other 5\n q r 2", rows=" N cost\n N other\n L r"), ROW, {}),
}


@pytest.mark.parametrize("case", UNDERSTOOD)
def test_what_a_file_means(tmp_path, case):
    text, *expected = UNDERSTOOD[case]
    assert list(meaning(read(tmp_path, text))) == expected


REFUSED = {
    "line 4: found 'q'": lp("p q <= 1"),
    "line 4: found ',5": lp("p <= 1,5\n -q <= 3"),
    "line 4: found 'q' where a number should": lp("1 <= p <= q"),
    "line 5: it may go on the last row's right side": lp("p <= 3 - q\n - p <= 4"),
    "line 4: '\\(p' would be the name": lp("2 (p + q) <= 1"),
    "line 4: 'p/2' would be the name": lp("c: p/2 + q <= 1"),
    "line 5: 'z/3' would be the name": lp("p <= 1\n z/3 + q <= 1"),
    "line 4: 'p\u2212q' would be the name": lp("p\u2212q <= 1"),
    "line 4: its two comparisons": lp("1 <= p >= 0"),
    "line 4: a quadratic constraint": lp("p + [ q ^ 2 ] <= 1"),
    "line 4: an indicator": lp("p = 1 -> q <= 3"),
    "line 6: special ordered sets": lp("p <= 1", "SOS\n s: S1 :: p : 1"),
    "line 6: no value of 'p'.*negative upper": lp("p <= 1", "Bounds\n p <= -1"),
    "line 6: 'bin' may be the variable": lp("p + bin <= 1", "Generals\nbin\np"),
    "line 7: .*after End": lp("p <= 1") + "q <= 2",
    "line 5: the row 'r' is declared twice": mps(rows=" N cost\n L r\n G r"),
    "line 8: 'p' has a second coefficient": mps(" p r 1\n q r 2\n p r 3"),
    "line 9: .*'P', which COLUMNS never defines": mps(rest="BOUNDS\n UP b P 3"),
    "line 9: .*has no value": mps(rest="BOUNDS\n UP b p"),
    "line 10: 'p' gets the bound 4.0, but": mps(rest="BOUNDS\n UP b p 3\n UP b p 4"),
    "line 10: .*second, different value": mps(rest="RHS\n a r 1\n a r 2"),
    "line 9: QCMATRIX holds nonlinear": mps(
        SPACED, "QCMATRIX   r 1\n    p         p         1", " N  cost\n L  r 1"
    ),
    "line 8: 'BOUND' is not a section": mps(rest="BOUND\n UP b p 3"),
    "line 6: 'nan' is not a number": mps(" p r nan"),
    "line 6: '1_0' is not a number": mps(" p r 1_0"),
    "line 2: the objective's sense": mps(top="NAME\nOBJSENSE BEST"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_understood_is_refused_with_its_line(tmp_path, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, REFUSED[message])


@pytest.mark.parametrize(
    "top", ["NAME\nOBJSENSE MAXIMIZE", "OBJSENSE\n    MAX\nNAME t", "*SENSE:Maximize\nNAME"]
)
def test_the_objective_of_mps(tmp_path, top):
    model = read(tmp_path, mps(" p r 1 cost 3\n q r 2", "RHS\n s cost 5", top=top))
    assert (model.maximizes, model.cost.tolist(), model.offset) == (True, [3, 0], -5)


def test_the_objective_of_lp_and_the_order_of_its_variables(tmp_path):
    objective = "Maximize\n 2 z + [ y ^ 2 + 4 y * z ] / 2 + 7"
    model = read(
        tmp_path, lp("x + y <= 1\n R0: z <= 1", "Generals\n v\nBounds\n w <= 1", objective)
    )
    assert (model.maximizes, model.is_quadratic, model.offset, model.cost[0]) == (True, True, 7, 2)
    assert (model.variable_names, model.row_names) == (("z", "y", "x", "w", "v"), ("R0_", "R0"))
    assert "check the spelling: 'w', 'v'" in model.notices[0]


def new_highs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    return highs


def assert_as_highs_reads(path):
    highs, model = new_highs(), read_model(path)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    theirs, P = highs.getLp(), Polyhedron(*model.constraints)
    a = theirs.a_matrix_
    assert (sp.csc_array((a.value_, a.index_, a.start_), P.shape) != P.A).nnz == 0
    sides = theirs.row_lower_, theirs.row_upper_, theirs.col_lower_, theirs.col_upper_
    assert_array_equal(np.concatenate(sides_of(P)), np.concatenate(sides))
    assert (model.variable_names, model.cost.tolist()) == (
        tuple(theirs.col_names_),
        list(theirs.col_cost_),
    )
    assert model.offset == theirs.offset_
    return model


@pytest.mark.parametrize("suffix", ["mps", "lp"])
@given(seed=seeds)
def test_what_highs_writes(tmp_path, suffix, seed):
    rng, P, Y = random_case(seed)
    highs, (m, n), A = new_highs(), P.shape, P.A
    highs.addVars(n, P.lower, P.upper)
    highs.changeColsCost(n, np.arange(n), Y[0])
    is_free = np.isinf(P.row_lower) & np.isinf(P.row_upper)
    highs.addRows(
        m, P.row_lower, np.where(is_free, 99, P.row_upper), A.nnz, A.indptr[:-1], A.indices, A.data
    )
    highs.changeObjectiveOffset(rng.normal())
    highs.writeModel(str(path := tmp_path / f"m.{suffix}"))
    model = assert_as_highs_reads(path)
    assert_allclose(model.cost, Y[0], rtol=1e-9)


def test_public_models_read_as_in_highs():
    if not (folder := os.environ.get("GPUPROJ_TEST_DATA")):
        pytest.skip("GPUPROJ_TEST_DATA names no folder of models")
    paths = sorted(Path(folder).glob("*/*.mps.gz"))
    print(len([assert_as_highs_reads(path) for path in paths]), "models")
    assert paths


def damaged_texts(seed):
    rng, texts = np.random.default_rng(seed), [case[0] for case in UNDERSTOOD.values()]
    texts += [*REFUSED.values(), (DATA / "small.mps").read_text()]
    for _ in range(30):
        text, other = rng.choice(texts, 2).tolist()
        for _ in range(rng.integers(1, 4)):
            at, source, cut, added = rng.integers([len(text) + 1, len(other), 6, 9])
            text = text[:at] + other[source : source + added] + text[at + cut :]
        yield text


@given(seeds)
def test_a_model_reads_the_same_in_bulk_and_word_by_word(tmp_path, monkeypatch, seed):
    def outcome(text):
        try:
            return meaning(model := read(tmp_path, text)), model.row_names, model.cost.tolist()
        except ValueError:
            return None

    for text in damaged_texts(seed):
        with monkeypatch.context() as patch:
            patch.setattr(Tokens, "take_all", lambda *_: ())
            patch.setattr(Tokens, "take_entries", lambda *_: None)
            patch.setattr("gpuproj._files.mps.read_entries", lambda *_: None)
            by_tokens = outcome(text)
        assert by_tokens == outcome(text) or (by_tokens is None and "ROWS" not in text), text


@pytest.mark.parametrize("block", [3, 2**14])
@pytest.mark.parametrize(
    ("last", "cause"),
    [("p r 1", "second coefficient"), ("p cost 1", "second cost"), ("p s 1", "never defines")],
)
def test_a_fault_among_plain_entries_has_its_line(tmp_path, monkeypatch, block, last, cause):
    monkeypatch.setattr("gpuproj._files.mps.BLOCK_LINES", block)
    text = mps(f" p cost 3 r 1\n é r 2\n q r 2\n {last}\n z r 1")
    line = 1 + text.split("\n").index(f" {last}")
    with pytest.raises(ValueError, match=f"line {line}: .*{cause}"):
        read(tmp_path, text)


@given(seeds)
def test_damaged_text_is_read_or_refused_and_never_crashes(tmp_path, seed):
    for text in damaged_texts(seed):
        (path := tmp_path / "damaged").write_text(text)
        with (
            warnings.catch_warnings(action="ignore", category=UserWarning),
            contextlib.suppress(ValueError),
        ):
            P = Polyhedron.from_mps(path)
            assert len(P.variable_names) == P.shape[1]
