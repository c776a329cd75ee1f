import bz2
import csv
import io
import lzma

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from truth import seeds

from gpuproj._files import text
from gpuproj._files.csv_rows import Rows
from gpuproj._files.points import open_points
from gpuproj._files.table import Options

NAMES = ("bl\xe9", "maize", "barley")
POINTS = [[1.5, -2.25, 1200.5], [0, 4, 3.125]]
BODY = "1.5,-2.25,1200.5\n0,4,3.125\n"
HEADED = ",".join(NAMES) + "\n" + BODY
EUROPEAN = HEADED.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": BODY,
    "header": HEADED,
    "byte-order mark": HEADED.encode("utf-8-sig"),
    "utf-16": HEADED.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": HEADED.encode("utf-16-be"),
    "legacy code page": HEADED.encode("cp1252"),
    "decimal commas": EUROPEAN,
    "grouped digits": EUROPEAN.replace("1200", "1.200"),
    "quoted commas": '"1,5","-2,25","1200,5"\n0,4,"3,125"\n',
    "tabs": BODY.replace(",", "\t"),
    "spaces": BODY.replace(",", "   "),
    "padded": HEADED.replace(",", " , "),
    "crlf": HEADED.replace("\n", "\r\n"),
    "blank rows": "\n,,\n" + HEADED.replace("\n", "\n\n") + ",,\n,,\n",
    "trailing delimiters": HEADED.replace("\n", ",\n"),
    "title": "Harvest plan, spring\n\n" + HEADED,
    "padded title": "Plan 2026;;\n" + EUROPEAN,
    "title without a header": "Harvest plan\n" + BODY,
    "stated delimiter": "sep=;\n" + EUROPEAN,
    "another order": "barley,BL\xc9,maize\n1200.5,1.5,-2.25\n3.125,0,4\n",
    "labels beside": "id,bl\xe9,maize,barley\nfirst,1.5,-2.25,1200.5\nsecond,0,4,3.125\n",
    "pandas": ",0,1,2\n0,1.5,-2.25,1200.5\n1,0,4,3.125\n",
    "numpy": "# maize bl\xe9 barley\n-2.25e+00 1.5e+00 1.2005e+03\n4 0 3.125\n",
    "other names": "a,b,c\n" + BODY,
    "no final newline": BODY.rstrip(),
    "bz2": bz2.compress(HEADED.encode()),
    "xz": lzma.compress(HEADED.encode()),
    "a date beside": "day,maize,bl\xe9,barley\n01.02.2024,-2.25,1.5,1200.5\n02.02.2024,4,0,3.125\n",
    "units": "barley,maize,bl\xe9\nkg,t,kg\n1200.5,-2.25,1.5\n3.125,4,0\n",
    "a comment": "barley,maize,bl\xe9\n# Mon, Tue, Fri\n1200.5,-2.25,1.5\n3.125,4,0\n",
    "money and shares": 'bl\xe9,maize,barley\n150%,($2.25),"$1,200.50"\n\u20ac0,4 EUR,312.5 %\n',
    "a label like a comment": "id,bl\xe9,maize,barley\n# of units,1.5,-2.25,1200.5\n#,0,4,3.125\n",
    "units in the names": "Barley (t),maize [kg],bl\xe9 (t)\n1200.5,-2.25,1.5\n3.125,4,0\n",
    "transposed": "Plan\n,2025,2026\nmaize,-2.25,4\nbl\xe9,1.5,0\nbarley,1200.5,3.125\n",
    "a margin": "".join(f",,{line}\n" for line in BODY.split()),
    "two header rows": "id,crops,,\n,barley,maize,bl\xe9\nu,1200.5,-2.25,1.5\nv,3.125,4,0\n",
    "a title with a year": "2026 harvest\n2026-01-31\n" + BODY,
    "two lines": 'bl\xe9,maize,barley,note\n1.5,-2.25,1200.5,"7,8\n1,2,3"\n0,4,3.125,5" pipe\n',
}


def read(tmp_path, content, n=3, names=NAMES, notices=None, **options):
    (tmp_path / "p.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    with open_points(tmp_path / "p.csv", n, names, tmp_path, Options(**options)) as table:
        (notices if notices is not None else []).extend(table.notices)
        return np.vstack([block.points for block in table.blocks(2)]).tolist()


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_points(tmp_path, content):
    assert read(tmp_path, content) == POINTS


FAULTS = [
    (HEADED + "1,,3\n", "line 4: column 2 is an empty cell"),
    (",2,3\n" + BODY, "line 1: column 1 is an empty cell"),
    (HEADED + "1,2,\n", "line 4: .*empty cell in column 3"),
    ("1,2\n" + BODY, "line 1: a ragged row"),
    (BODY + "1,2,3,4\n", "line 3: a ragged row, with 4 values"),
    (HEADED + "1,2", "line 4: the file is cut short"),
    (HEADED.encode("utf-16")[:-1], "cut short"),
    ("1,x,3\n" + BODY, "line 1: 'x' in column 2 is not a number"),
    (BODY + "1,1_0,3\n", "line 3: '1_0'"),
    (BODY + "#N/A,2,3\n", "line 3: '#N/A'"),
    ("#N/A,2,3\n" + BODY, "line 1: '#N/A'"),
    ("1;2;1.234\n", "line 1: '1.234' is ambiguous.*--decimal"),
    ("1\t2\t1.000\n", "line 1: '1.000' is ambiguous"),
    ("1;2;1,000\n", "line 1: '1,000' is ambiguous"),
    ("1/3,1/3,1/3\n" + BODY, "line 1: '1/3' in column 1 is not a number.*--skip 1"),
    ("5 kg,6 kg,7 kg\n" + BODY, "line 1: '5 kg'"),
    ("0.5,n/a\n" + BODY, "line 1: a ragged row"),
    ("1,2,3\n" + HEADED, "line 1: it has numbers, but stands above the header"),
    (HEADED + "# 1,2,3\n", "line 4: '# 1'"),
    (HEADED + "(1,2,3\n", "line 4: '\\(1'"),
    ("0,1,2\n4,5,6\n", "line 1: .*--header or --no-header"),
    ("id,a,b\n7,1.5,2\n", "line 1: the column 'id' seems to hold labels.*--in-order"),
    (",0,1\n0,1.5,2\n", "line 1: "),
    ("".join(f"{k},1.5,2\n" for k in range(6)), "line 1: column 1 counts the rows"),
    ("barley sown,maize sown,rest\n" + BODY, "line 1: 'barley sown' nearly names.*--in-order"),
    ("barleys,maizes,rest\n" + BODY, "line 1: 'barleys' nearly names"),
    (",u,v,w\nmaize,1,2,3\nbarley,4,5,6\nrye,7,8,9\n", "columns as lines, line 1: .* but not 'bl"),
    ("1\t2\t1,234\n", "line 1: '1,234' is ambiguous"),
    (EUROPEAN + "1;2;3.5\n", "line 4: '3.5' .* decimal mark ','"),
    ("2021,2022,2023\n" + BODY, "line 1: 2021, 2022.*--header or --no-header"),
    ("2030,2020,2010\n5,6,7\n", "line 1: .*--header or --no-header"),
    (HEADED + "1,NA,3\n", "line 4: 'NA' in column 2"),
    ('bl\xe9,maize,barley,note\n1,2,3,"open\n4,5,6,x\n', "line 2: a quote opens here"),
    ('bl\xe9,maize,barley,note\n1,2,3,"open\n4,5,6,"again\n', "line 2: its quotes do not pair"),
    ("1.5\n2.5\n3.5\n4.5\n", "line 1: a ragged row"),
    (lzma.compress(HEADED.encode())[:-20], "cut short"),
    (bz2.compress(HEADED.encode())[:-20] + bytes(20), "cut short or damaged"),
    ("0,1,2\n" + BODY, "line 1: .*--header or --no-header"),
    ("bl\xe9,maize,rye\n" + BODY, "line 1: .* but not 'barley'"),
    ("bl\xe9,maize,barley,maize\n1,2,3,4\n", "line 1: .*'maize' more than once"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS)
def test_a_fault_is_named_with_its_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "1;2;1.234\n", decimal=",") == [[1, 2, 1234]]
    assert read(tmp_path, "1;2;1.234\n", decimal=".") == [[1, 2, 1.234]]
    assert read(tmp_path, "0,1,2\n" + BODY, has_header=True) == POINTS
    assert read(tmp_path, "0,1,2\n" + BODY, has_header=False) == [[0, 1, 2], *POINTS]
    assert read(tmp_path, "id,a,b\n" + BODY, in_order=True) == POINTS
    assert read(tmp_path, f"Year,2026\n{HEADED}9,9\n", skipped=[range(1, 2), range(5, 6)]) == POINTS
    assert read(tmp_path, "x\n1,5\n", 1, None, decimal=",") == [[1.5]]
    with pytest.raises(ValueError, match="ragged"):
        read(tmp_path, "x\n1,5\n", 1, None)


def test_numbers_as_names_and_nan_as_a_value(tmp_path):
    assert read(tmp_path, "20,10\n1,2\n", 2, ("10", "20")) == [[2, 1]]
    assert np.isnan(read(tmp_path, "nan,1,2\n")[0][0])


def test_only_the_columns_in_use_decide_the_decimal_mark(tmp_path):
    assert read(tmp_path, "day,x\n01.02.2024,1.125\n", 1, ["x"]) == [[1.125]]
    assert read(tmp_path, "price;x\n1.5;1,25\n", 1, ["x"]) == [[1.25]]
    late = "1\t2\t3\n" * 500 + "1.125\t2,5\t3\n"
    assert read(tmp_path, late)[-1] == [1125, 2.5, 3]


@pytest.mark.parametrize("gap", ["NA,NA,NA", ",,", "#N/A,#DIV/0!,", '"","",""', "nan,nan,nan"])
@pytest.mark.parametrize("header", ["", "bl\xe9,maize,barley\n", "Plan\na,b,c\n"])
def test_a_row_with_no_values_keeps_its_place(tmp_path, header, gap):
    found = read(tmp_path, f"{header}{gap}\n{gap}\n1,2,3\n{gap}\n4,5,6\n")
    nothing = [np.nan] * 3
    assert_array_equal(found, [nothing, nothing, [1, 2, 3], nothing, [4, 5, 6]])


def test_a_labelled_row_with_no_values_keeps_its_place(tmp_path):
    for header in ("id,bl\xe9,maize,barley", ",a,b,c"):
        found = read(tmp_path, f"{header}\nfirst,,,\nsecond,NA,NA,NA\nthird,1,2,3\n")
        assert_array_equal(found, [[np.nan] * 3] * 2 + [[1, 2, 3]])


def test_what_is_passed_over_gets_a_notice(tmp_path):
    for content, expected in [
        (FORMS["units"], "line 2: it has no number"),
        (HEADED + ",,\n", "line 4: the 1 empty rows at the end"),
        (",bl\xe9,maize,barley\nu,1,2,3\nTotal,1,2,3\n", "line 3: it seems to be a total"),
        ("10,20,30\n" + BODY, "line 1: it is taken as a point"),
    ]:
        read(tmp_path, content, notices=(notices := []))
        assert [expected in notice for notice in notices] == [True]


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n2\n3\n",
        "amount\n1.5\n2\n3",
        "0\n1.5\n2\n3\n",
        ",0\nmaize,2\nbarley,3\nbl\xe9,1.5\n",
        "barley;3\nbl\xe9;1,5\nmaize;2\n",
    ],
)
def test_one_point_in_a_column(tmp_path, content):
    assert read(tmp_path, content) == [[1.5, 2, 3]]


@given(
    seeds,
    st.sampled_from([",", ";", "\t", "|"]),
    st.lists(st.text(' ,;"\n#.1a\xe9', max_size=5), min_size=1),
)
def test_any_written_table_reads_back(tmp_path, monkeypatch, seed, delimiter, notes):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 64)
    rng = np.random.default_rng(seed)
    Y = rng.normal(size=(len(notes), 3)) * 10.0 ** rng.integers(-20, 20, (len(notes), 3))
    order, mark = rng.permutation(3), "," if delimiter == ";" else "."
    quoting = csv.QUOTE_ALL if seed % 3 == 0 else csv.QUOTE_MINIMAL
    writer = csv.writer(file := io.StringIO(), delimiter=delimiter, quoting=quoting)
    writer.writerow([*np.array(NAMES)[order], "note"])
    for y, note in zip(Y[:, order].tolist(), notes, strict=True):
        writer.writerow([*(str(value).replace(".", mark) for value in y), note])
    assert read(tmp_path, file.getvalue()) == Y.tolist()


NUMBERS = (
    "7",
    "2.5",
    "10%",
    "$3",
    "(4)",
    "-1e3",
    "1/3",
    "5 kg",
    "<0.1",
    "=1+1",
    "1.000",
    "0",
    "2021",
)


@given(seeds)
def test_a_table_that_is_accepted_has_as_many_points_as_rows_with_data(tmp_path, seed):
    rng, accepted = np.random.default_rng(seed), 0
    for _ in range(60):
        delimiter, has_labels, has_header = rng.choice([*",;\t"]), *(rng.random(2) < (0.4, 0.7))
        words = rng.permutation(NAMES) if rng.random() < 0.7 else ["u", "v", "w"]
        lines = [["Harvest plan"], ["# by hand", " in spring"]][: rng.integers(3)]
        lines += [["id"] * int(has_labels) + [*words]] * int(has_header)
        count, oddness = rng.integers(1, 70 if rng.random() < 0.1 else 5), rng.choice([0, 0.1, 0.5])
        for _ in range(count):
            cells = rng.choice(NUMBERS[:6], 3).astype(object)
            for k in np.flatnonzero(rng.random(3) < oddness):
                cells[k] = rng.choice([*NUMBERS, "", "n/a", "text"])
            cells[rng.integers(3)] = rng.choice(NUMBERS if oddness else NUMBERS[:6])
            label = [rng.choice(["a", "# of units", "#", "", "Total", "2024-01-31"])] * int(
                has_labels
            )
            lines.append(
                [*label, *cells[: 3 - (rng.random() < oddness / 3 and cells[0] in NUMBERS)]]
            )
        content = "".join(delimiter.join(line) + "\n" for line in lines)
        try:
            found = read(tmp_path, content)
        except ValueError:
            continue
        accepted += 1
        assert len(found) == count, content
    assert accepted


PIECES = [
    "1",
    "2.5",
    "3,5",
    "-",
    "e9",
    "e999",
    "nan",
    "x",
    "0x1",
    "# ",
    '"',
    " ",
    "\t",
    ",",
    ",",
    ";",
    "\n",
]


@given(seeds)
def test_the_bulk_parser_agrees_with_the_careful_one(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)

    def outcome(content):
        try:
            return repr(read(tmp_path, content, 2, ["a", "b"]))
        except ValueError as error:
            return str(error)

    for delimiter in ",;\t " * 5:
        cells = [
            "".join(rng.choice(PIECES, rng.choice([1, 1, 2, 4]))) if rng.random() < 0.3 else "7"
            for _ in range(3)
        ]
        content = "".join(delimiter.join(row) + "\n" for row in ("anb", "123", cells, "456"))
        fast = outcome(content)
        with monkeypatch.context() as patch:
            patch.setattr(Rows, "read_plain", lambda *_: (0, b""))
            assert outcome(content) == fast, content
