"""Tables as people save them give the clean table, or a message with the cause."""

import gzip
import io
from types import SimpleNamespace

import pandas as pd
import pytest

from spl1._io.tables import read_table

CLEAN = 'age,town,new,y\n1.5,"Ely, #1",True,3\n-20,\'t Zand,False,4\n,,True,5\n'
EXPECTED = {
    "age": [1.5, -20, None],
    "town": ["Ely, #1", "'t Zand", None],
    "new": [True, False, True],
    "y": [3, 4, 5],
}
SEMICOLONS = "age;town;new;y\n1,5;Ely, #1;TRUE;3\n-20;'t Zand;FALSE;+4\nNA;;TRUE;5\n"
VARIANTS = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t"),
    "separator line": "sep=;\n" + SEMICOLONS,
    "mark and crlf": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "mixed line ends": CLEAN.replace("\n", "\r", 1).replace("\n", "\r\n", 1).rstrip(),
    "title": 'Values of y, "final\n\n' + CLEAN,
    "padded title": "Report,,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", '\n\n \n,,,\n"","","",""\n'),
    "empty column": CLEAN.replace("\n", ",\n"),
    "spaces": SEMICOLONS.replace(";", " ; "),
    "utf-16": CLEAN.encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
}


@pytest.fixture
def read(tmp_path):
    def read(content, needed=("y",), **options):
        path = tmp_path / "data[1]"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, needed, **options).to_pydict()

    return read


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_table(read, name):
    assert read(VARIANTS[name]) == EXPECTED


@pytest.mark.parametrize("parquet", [False, True])
def test_standard_input(monkeypatch, parquet):
    frame = pd.DataFrame(EXPECTED, index=[5, 3, 9])
    content = frame.to_parquet() if parquet else CLEAN.encode()
    monkeypatch.setattr("sys.stdin", SimpleNamespace(buffer=io.BytesIO(content)))
    assert read_table("-", ["y"]).to_pydict() == EXPECTED


def test_text_stays_text_and_unwanted_columns_are_not_judged(read):
    text = 'id,code,note\n1.2.3,007,"two\nlines"\n4,08,NA\n'
    found = read(text, ["code", "note"], strings=["code"], others=False)
    assert found == {"code": ["007", "08"], "note": ["two\nlines", "NA"]}


def test_one_column_keeps_its_empty_documents(read):
    assert read('y\n"a, b"\n""\n\nc; d\n') == {"y": ["a, b", None, "c; d"]}


def test_long_whole_numbers_stay_exact(read):
    assert read(f"y\n{2**60}\n{2**60 + 1}\n") == {"y": [2**60, 2**60 + 1]}


def test_another_column_settles_the_decimal_mark(read):
    assert read("x;y\n1,234;0,5\n") == {"x": [1.234], "y": [0.5]}
    assert read("x,y\n1.234,5\n") == {"x": [1.234], "y": [5]}


def test_a_nameless_index_is_no_feature(read):
    with pytest.warns(UserWarning, match="column 1 .* no name"):
        assert read(",y\n0,7\n1,8\n") == {"y": [7, 8]}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Title\nx,y\n1,2\n3\n5,6\n", "line 4: "),
        ("x,y\n1,2\n3,4\n5,6,7\n", "line 4: "),
        ('x,y\n"a,1\nb,2\n', "quote"),
        ("x,y\né,1\n".encode("cp1252"), "line 2: .*save the table so"),
        ('x,y\n12,1\n"1,234",2\n', "'x', row 2: '1,234' may have a decimal mark or grouped"),
        ("x;y\n1.234;0,5\n", "'1.234' may have"),
        ("x;y\n1;1,5\n2;1.234,5\n", "'y', row 2: '1.234,5' is no plain number"),
        ("y\n1\n2\n3\n4\n5\nTotal\n", "row 6: 'Total'"),
        ("a,b\n1,2\n", "no column 'y': the header has 'a', 'b'"),
        ("y,x,x\n1,2,3\n", "2 columns have the name 'x'"),
        ("x,y\n", "no rows"),
        ("", "empty"),
        (b"\xd0\xcf\x11\xe0", "Excel"),
        (b"PAR1 and no more", "(?i)parquet"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, content, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        read(content)
    assert "data[1]: " in str(caught.value)


def test_columns_that_are_not_wanted_still_show_the_decimal_mark(read):
    assert read("a;b\n1,101;0,5\n", ["a"], others=False) == {"a": [1.101]}
    with pytest.raises(ValueError, match=r"'1\.200' may have a decimal mark or grouped"):
        read("a;b\n1.200;7,5\n", ["a"], others=False)


def test_three_decimals_beside_whole_numbers_are_ambiguous(read):
    with pytest.raises(ValueError, match=r"'1\.200' may have a decimal mark or grouped"):
        read("price;y\n900;4\n1.200;7\n")


@pytest.mark.parametrize("before", [0, 3, 30_000])
def test_quotes_in_unquoted_tsv_are_text(read, before):
    texts = ["plain"] * before + ['"Good" film', 'a 5" disc', '"so', "so"]
    assert read("y\ttext\n" + "".join(f"1\t{text}\n" for text in texts))["text"] == texts


def test_quotes_that_join_rows_of_tsv_are_warned_of(read):
    with pytest.warns(UserWarning, match="row 1 has .* a stray quote may have joined"):
        read('y\ttext\n1\t"good\n2\tbad 5"\n3\tgood\n')


@pytest.mark.parametrize("title", ["", "Sales\n"])
def test_quoted_names_in_the_header(read, title):
    assert read(f'{title}"Price, USD",x\n1,2\n', ["Price, USD"]) == {"Price, USD": [1], "x": [2]}
    wrapped = read(f'{title}x,"Price\n(USD)",y,"Size\n(m)"\n1,2,3,4\n')
    assert wrapped == {"x": [1], "Price\n(USD)": [2], "y": [3], "Size\n(m)": [4]}


@pytest.mark.parametrize("dtype", [object, "category"])
def test_strings_in_parquet_are_those_of_csv(read, dtype):
    frame = pd.DataFrame({"s": pd.Series(["a ", "b", "", None], dtype=dtype), "y": range(4)})
    assert read(frame.to_parquet()) == read(frame.to_csv(index=False))
