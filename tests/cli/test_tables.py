"""Parquet, xlsx, and the columns that are carried along."""

import gzip
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cli.harness import MODEL, P, Y
from numpy.testing import assert_allclose

from gpuproj import project
from gpuproj._cli import project as command

X = project(Y, P).x
FRAME = (
    pd.DataFrame(Y, columns=P.variable_names)
    .assign(id=[7, 8, 9], note=["a,b", 'c"\nd', "007"])
    .iloc[:, ::-1]
)
WRITERS = {"csv": FRAME.to_csv, "parquet": FRAME.to_parquet, "xlsx": FRAME.to_excel}


@pytest.mark.parametrize("output", ["csv", "parquet"])
@pytest.mark.parametrize("source", WRITERS)
def test_ids_are_carried_along(run, monkeypatch, source, output):
    monkeypatch.setattr(command, "BLOCK_VALUES", 30)
    WRITERS[source](f"y.{source}", index=False)
    outputs = "-o", f"x.{output}", "--status", f"s.{output}"
    assert run("project", MODEL, f"y.{source}", *outputs, "--keep", "id", "--keep", "note")[
        ::2
    ] == (0, "")
    x, status = (getattr(pd, f"read_{output}")(f"{name}.{output}") for name in "xs")
    assert list(x.columns) == ["id", "note", *P.variable_names]
    assert_allclose(x.iloc[:, 2:], X, atol=1e-8)
    assert x["id"].astype(int).tolist() == status["id"].astype(int).tolist() == [7, 8, 9]
    assert x["note"].str.split().tolist() == FRAME["note"].str.split().tolist()
    assert set(status["status"]) == {"SOLVED"}


def test_parquet_keeps_float32_and_the_place_of_a_null(run):
    frame = pd.DataFrame(Y.astype(np.float32), index=list("abc"))
    frame.loc["b"] = None
    frame.to_parquet("y.parquet")
    assert run("project", MODEL, "y.parquet", "-o", "x.npy")[0] == 1
    assert_allclose(
        np.load("x.npy"), (X * [[1], [np.nan], [1]]).astype(np.float32), atol=1e-5, strict=True
    )


def test_sheets_titles_and_text_in_a_workbook(run):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("points")
    for row in (["Plan"], [], P.variable_names, Y[0].tolist(), [], Y[1].tolist()):
        sheet.append(row)
    book.save("y.xlsx")
    assert "choose one with --sheet" in run("project", MODEL, "y.xlsx", "-o", "x.npy")[2]
    assert run("project", MODEL, "y.xlsx", "-o", "x.npy", "--sheet", "points")[0] == 1
    assert_allclose(np.load("x.npy"), [X[0], [np.nan] * 3, X[1]], atol=1e-8)
    sheet["B6"] = "1,250"
    book.save("y.xlsx")
    assert "line 6:" in run("project", MODEL, "y.xlsx", "-o", "x.npy", "--sheet", "points")[2]


def test_formulas_count_once_they_are_calculated(run):
    book = openpyxl.Workbook()
    for row in ([None, *P.variable_names], [None, *Y[0].tolist()], [None, "=B2", "=C2", "=D2"]):
        book.active.append(row)
    book.save("new.xlsx")

    def saved_with(value, is_calculated):
        with zipfile.ZipFile("new.xlsx") as old, zipfile.ZipFile("y.xlsx", "w") as new:
            for name in old.namelist():
                text = re.sub(rb"<v ?/>|<v></v>", value, old.read(name))
                new.writestr(
                    name, text.replace(b'fullCalcOnLoad="1"', b"") if is_calculated else text
                )
        return run("project", MODEL, "y.xlsx", "-o", "x.npy")

    for stand_in in (b"", b"<v>0</v>"):
        assert re.search("line 3: '=B2'.* never calculated", saved_with(stand_in, False)[2])
    assert saved_with(b"<v>0</v>", True)[0] == 0
    assert_allclose(np.load("x.npy"), project([Y[0], [0, 0, 0]], P).x, atol=1e-8)


def test_kept_cells_stay_text(run):
    notes = ["=1+1", "007", "-5"]
    FRAME.assign(**{"=A1": notes}).to_csv("y.csv", index=False)
    for output in ("x.csv", "x.xlsx"):
        assert run("project", MODEL, "y.csv", "-o", output, "--keep==A1")[0] == 0
    assert [line.split(",")[0] for line in Path("x.csv").read_text().split()] == [
        "'=A1",
        "'=1+1",
        "007",
        "-5",
    ]
    cells = [row[0] for row in openpyxl.load_workbook("x.xlsx").active]
    assert [(cell.value, cell.data_type) for cell in cells] == [
        (text, "s") for text in ["=A1", *notes]
    ]
    for written in ("x.csv", "x.xlsx"):
        assert run("project", MODEL, written, "-o", "again.csv", "--keep==A1")[0] == 0
        assert_allclose(pd.read_csv("again.csv").iloc[:, 1:], X, atol=1e-8)


def test_a_compressed_array(run):
    Path("y.npy.gz").write_bytes(gzip.compress(Path("y.npy").read_bytes()))
    assert run("project", MODEL, "y.npy.gz", "-o", "x.npy")[0] == 0
    assert_allclose(np.load("x.npy"), X)


def test_bad_tables(run):
    for suffix, write in WRITERS.items():
        write(f"y.{suffix}")
        Path(f"cut.{suffix}").write_bytes(Path(f"y.{suffix}").read_bytes()[:-100])
    FRAME.astype({"wheat": str}).to_parquet("text.parquet")
    Path("long.npy").write_bytes(b"\x93NUMPY\x02\x00\xf0\xff\xff\xff{}")
    for message, *arguments in [
        ("cut short", "cut.parquet"),
        ("cut short", "cut.xlsx"),
        ("'wheat' holds", "text.parquet"),
        ("header is damaged", "long.npy"),
        ("--keep needs one column 'key'", "y.csv", "--keep=key"),
        ("which is a variable", "y.parquet", "--keep=wheat"),
        ("plain array", "y.npy", "--keep=id"),
    ]:
        code, _, err = run("project", MODEL, *arguments, "-o", "x.csv")
        assert code == 2
        assert message in err


@pytest.mark.parametrize(("suffix", "library"), [("parquet", "pyarrow"), ("xlsx", "openpyxl")])
def test_a_missing_library_is_explained(run, monkeypatch, suffix, library):
    WRITERS[suffix](f"y.{suffix}")
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"gpuproj._files.{suffix}", raising=False)
    code, _, err = run("project", MODEL, f"y.{suffix}", "-o", "x.npy")
    assert code == 3
    assert f"needs {library}: install gpuproj with the extra [tables]" in err
