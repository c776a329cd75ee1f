"""Tables as R, pandas and spreadsheets write them."""

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from gpuproj._files.numbers import is_number
from gpuproj._files.points import open_points
from gpuproj._files.table import Options

POINTS = [[1.5, 2.5, 3.5], [4.5, 5.5, 6.5]]
LABELLED = "p,1.5,2.5,3.5\nq,4.5,5.5,6.5\n"


def read(path, text=None, **options):
    if text is not None:
        (path := path / "points.csv").write_text(text)
    with open_points(path, 3, ("a", "b", "c"), path.parent, Options(**options)) as table:
        return np.vstack([block.points for block in table.blocks(9)])


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ('"a" "b" "c"\n"1" 1.5 2.5 3.5\n"2" 4.5 5.5 6.5\n', POINTS),
        ('"c","a","b"\n"7",3.5,1.5,2.5\n"3",6.5,4.5,5.5\n', POINTS),
        ("a,b,c\n" + LABELLED, POINTS),
        ('"a","b","c","note"\n"4",1.5,2.5,3.5,\n"9",4.5,5.5,6.5,\n', POINTS),
        ("a,b,c\n1.5,2.5,3.5,\n4.5,5.5,6.5,\n", POINTS),
        ("id,a,b,c\n" + LABELLED.replace("\n", ",\n"), POINTS),
        ("id,a,b,c\no, -  , - ,$-\n" + LABELLED, [[0, 0, 0], *POINTS]),
        ("id,a,b,c\n,kg,-,m\n" + LABELLED, POINTS),
        ("id,a,b,c\no,Err:502,Err:502,#DIV/0!\n" + LABELLED, [[np.nan] * 3, *POINTS]),
        (",u,u,v\n,a,b,c\nid,,,\n" + LABELLED, POINTS),
        (",a,b,c\no,,,\n" + LABELLED, [[np.nan] * 3, *POINTS]),
        ("a;b;c\n1,50 kr;2,50 kr;3,50 kr\n", POINTS[:1]),
        ("a,b,c\n1.5,2.5,3.5,,check this\n4.5,5.5,6.5\n", POINTS),
    ],
)
def test_what_is_read(tmp_path, text, points):
    assert_array_equal(read(tmp_path, text), points)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c,note\n1,1.5,2.5,3.5,\n2,4.5,5.5,6.5,\n", "may hold row names"),
        ("a,b,c\n1.5,2.5,3.5,9\n4.5,5.5,6.5,9\n", "ragged"),
        ("a,b,c\n1.5,2.5,3.5,,9\n", "ragged"),
        ("id,a,b,c\no,-,-,-\n" + LABELLED, "'-' in column 2 is not a number"),
        (",a,b,c\n,2025,2025,2026\n" + LABELLED, "level of the header.*--skip 2"),
    ],
)
def test_what_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_a_level_of_years_can_be_skipped(tmp_path):
    text = ",a,b,c\n,2025,2025,2026\nid,,,\n" + LABELLED
    assert_array_equal(read(tmp_path, text, skipped=[range(2, 3)]), POINTS)


def test_a_hidden_sheet_is_left_out(tmp_path):
    book = openpyxl.Workbook()
    (hidden := book.create_sheet("lists")).sheet_state = "hidden"
    hidden.append([7, 8, 9])
    for row in POINTS:
        book.active.append(row)
    book.save(tmp_path / "points.xlsx")
    assert_array_equal(read(tmp_path / "points.xlsx"), POINTS)


def test_a_cell_of_very_many_spaces():
    assert not is_number("-" + " " * 10**6 + "x")
    assert not is_number("1" + " " * 10**6 + "x")
