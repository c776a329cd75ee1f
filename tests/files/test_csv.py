import numpy as np
import pytest

from gpuproj._files.csv_points import CsvPoints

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
    "blank rows": "\n\n" + HEADED.replace("\n", "\n,,\n\n"),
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
}


def read(tmp_path, content, n=3, names=NAMES, **options):
    (tmp_path / "p.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return list(CsvPoints(tmp_path / "p.csv", n, names, **options))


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
    ("1\t2\t1,234\n", "line 1: '1,234' is ambiguous"),
    (EUROPEAN + "1;2;3.5\n", "line 4: '3.5' .* decimal mark ','"),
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
    assert read(tmp_path, "x\n1,5\n", 1, None, decimal=",") == [[1.5]]
    with pytest.raises(ValueError, match="ragged"):
        read(tmp_path, "x\n1,5\n", 1, None)


def test_numbers_as_names_and_nan_as_a_value(tmp_path):
    assert read(tmp_path, "20,10\n1,2\n", 2, ("10", "20")) == [[2, 1]]
    assert np.isnan(read(tmp_path, "nan,1,2\n")[0][0])
