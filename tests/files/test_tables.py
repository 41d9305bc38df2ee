"""A table as people save it gives the same numbers as a clean one, or a clear refusal."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchcnl._io.reading import read
from torchcnl._io.source import Matrix, Options
from torchcnl._io.writing import write

VALUES = (np.random.default_rng(0).normal(size=(12, 4)) * 900).round(2)
NAMES = ["größe", "b", "c", "d"]


def text(delimiter=",", form="{}".format, header=NAMES, label=None, corner="name"):
    rows = [[form(value) for value in row] for row in VALUES]
    if label:
        rows, header = (
            [[label(i), *row] for i, row in enumerate(rows)],
            header and [corner, *header],
        )
    return "".join(delimiter.join(row) + "\n" for row in ([header] if header else []) + rows)


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, Options(**options))

    return load


SAME = {
    "clean": text(),
    "tabs": text("\t"),
    "aligned": text(" ", "{:12.2f}".format),
    "gzip": gzip.compress(text().encode()),
    **{
        name: text().encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "decimal commas": text(";", german),
    "quoted thousands": text(form='"{:,.2f}"'.format),
    "currency": text(form="${}".format),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "title": "Results of May, 2024\nsite 7,,,\n\n" + text(),
    "declared delimiter": "sep=|\n" + text("|"),
    "empty rows": text().replace("\n", "\n\n,,,\n"),
    "trailing delimiter": text().replace("\n", ",\n"),
    "footnote": text() + "Source: the lab\n",
    "index": text(label=str, corner=""),
    "r row names": text(" ", label='"r{}"'.format, corner="").lstrip(),
    "dates": text(label="2024-03-{:02} 10:00".format),
    "dotted dates": text(";", german, label="{:02}.03.2024".format),
    "years": text(label=lambda i: str(1990 + 5 * i), corner="Jahr"),
    "labels": text(label='"Smith, J {}"'.format),
    "totals": text(label="s{}".format)
    + "Total,{:.2f},,{:.0f},{:.5g}\n".format(*VALUES.sum(0)[[0, 2, 3]]),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_table(load, name):
    found = load(SAME[name])
    assert np.array_equal(found.values, VALUES) and found.column_names() == NAMES


@pytest.mark.parametrize("header", [None, ["0", "1", "2", "3"], ["400", "410", "425", "500"]])
@pytest.mark.parametrize("label", [None, str, "s{}".format])
def test_no_header_or_a_numeric_one(load, header, label):
    found = load(text(header=header, label=label, corner=""))
    assert np.array_equal(found.values, VALUES) and found.column_names() == header


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1.5,2\n3,\n4,5\n", 'row 3, column "b" is missing'),
        ("a,b\n1.5,2\n\n3,oops\n4,5\n", r'row 4, column "b" is not a number \(\'oops\'\)'),
        ("1.5,x,2\n3,4,5\n6,2,8\n", "row 1, column 2 is not a number"),
        ("s1,NA,NA\ns2,1.5,4\ns3,6,2\n", "row 1, column 2 is missing"),
        ("a,b,c\n1.5,NA,3\n2,NA,1\n4,7,2\n", 'row 2, column "b" is missing'),
        ("a,b\n1.5,5 kg\n0.5,6 kg\n", 'row 2, column "b" is not a number'),
        ("a,b,c\n1.5,2,3\n4,5\n6,7,8\n", "row 3 has 2 cells"),
        ("1.5,2\n4,5,3\n6,7,8\n", "row 1 has 2 cells"),
        ("a,b\n1,5,2,25\n3,5,4,75\n", "2 names but the rows below have 4"),
        ("a;b\n1,5;2,5\n3,5;4.25\n", "decimal mark is not the table's"),
        ("a,b\n1.5,1_0\n3,4\n", "not a number"),
        ("", "empty"),
        ("a,b\n", "no numbers"),
        (b"\0\1\2\0\0\0" * 9, "not a text table"),
        (gzip.compress(text().encode())[:-30], "damaged"),
    ],
)
def test_faults_are_named(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


@pytest.mark.parametrize(
    ("content", "flag", "options", "first_row"),
    [
        ("a;b\n1,234;5\n2,500;7\n", "--decimal", {"decimal": "."}, [1234, 5]),
        ("a;b\n1.234;5\n2.500;7\n", "--decimal", {"decimal": ","}, [1234, 5]),
        ("1,5\n2,25\n", "--decimal", {"decimal": ","}, [1.5]),
        ("1,5\n2,25\n", "--delimiter", {"delimiter": ","}, [1, 5]),
        ("0,1,2\n7,3,5\n4,9,1\n", "--header", {"header": True}, [7, 3, 5]),
        ("0,1,2\n7,3,5\n4,9,1\n", "--no-header", {"header": False}, [0, 1, 2]),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(load, content, flag, options, first_row):
    with pytest.raises(ValueError, match=flag):
        load(content)
    assert load(content, **options).values[0].tolist() == first_row


def test_columns_can_be_kept_and_dropped(load):
    content = text(label=str, corner="id")
    assert load(content).set_aside == ['"id" (index)']
    assert load(content, keep=["id"], drop=["b", "5"]).column_names() == ["id", "größe", "c"]
    with pytest.raises(ValueError, match="no column 'e'"):
        load(content, drop=["e"])


def test_a_fault_far_below_the_top_is_found(load):
    with pytest.raises(ValueError, match='row 1502, column "b" is missing'):
        load("a,b\n" + "0.5,2\n" * 1500 + "1,\n")


@given(
    st.integers(0, 999),
    st.integers(2, 30),
    st.integers(3, 14),
    st.sampled_from(",;\t "),
    st.booleans(),
)
def test_plain_numbers_lose_no_row_or_column(
    tmp_path_factory, seed, rows, columns, delimiter, whole
):
    values = np.random.default_rng(seed).normal(size=(rows, columns)) * 10.0 ** (seed % 5 + 2)
    values, path = values.round() if whole else values, tmp_path_factory.getbasetemp() / "plain.txt"
    np.savetxt(path, values, "%d" if whole else "%.17g", delimiter)
    assert np.array_equal(read(path, Options()).values, values)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt", ".csv.gz", ".xlsx"])
def test_output_keeps_labels_and_never_a_formula(tmp_path, suffix):
    path, labels = tmp_path / f"out{suffix}", ["=1+1", "@x", *(f"row {i}" for i in range(10))]
    write(path, Matrix(VALUES, [["a", "name", "=b()", "c", "d"]], {1: labels}), "data", False)
    found, mark = read(path, Options()), "" if suffix == ".xlsx" else "'"
    assert np.array_equal(found.values, VALUES)
    assert found.header == [["a", "name", f"{mark}=b()", "c", "d"]]
    assert found.labels == {1: [f"{mark}=1+1", f"{mark}@x", *labels[2:]]}
    if suffix == ".xlsx":
        assert openpyxl.load_workbook(path).active["B2"].data_type == "s"


def test_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Read me first"])
    for name, factor in (("one", 1), ("two", 2)):
        sheet = book.create_sheet(name)
        for row in (["A title"], [], NAMES, *(factor * VALUES).tolist()):
            sheet.append(row)
        book.save(path)
        assert np.array_equal(
            read(path, Options(key=None if factor == 1 else name)).values, factor * VALUES
        )
    with pytest.raises(ValueError, match=r"several sheets.*--key"):
        read(path, Options())


IDS = [907, 12, 4410, 233]
COLUMNS = {
    "identifiers": IDS,
    "two levels": pd.MultiIndex.from_product([["a", "b"], [7, 3]]),
    "two numeric levels": pd.MultiIndex.from_product(
        [[2021, 2020], [7, 3]], names=["year", "dose"]
    ),
}


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("values", [VALUES, VALUES.round().astype(int)], ids=["floats", "counts"])
@pytest.mark.parametrize("index", [None, [f"r{i}" for i in range(12)]], ids=["numbered", "named"])
@pytest.mark.parametrize("columns", COLUMNS)
def test_numbers_as_column_names(tmp_path, columns, index, values, suffix):
    frame, path = pd.DataFrame(values, index, COLUMNS[columns]), tmp_path / f"a{suffix}"
    frame.to_csv(path) if suffix == ".csv" else frame.to_excel(path)
    if columns == "two numeric levels" and values is not VALUES:
        with pytest.raises(ValueError, match="--skip-rows 1 --header"):
            read(path, Options())
        assert np.array_equal(
            read(path, Options(skip_rows=1, header=True, drop=["1"])).values, values
        )
        return
    assert np.array_equal(read(path, Options()).values, values)


@pytest.mark.parametrize("corner", ['"",', ""], ids=["write.csv", "write.table"])
def test_numeric_names_from_r(tmp_path, corner):
    mark = "," if corner else " "
    lines = [corner + mark.join(f'"{name}"' for name in IDS)]
    lines += [mark.join([f'"{i + 1}"', *map(str, row)]) for i, row in enumerate(VALUES)]
    (tmp_path / "a.txt").write_text("\n".join(lines))
    found = read(tmp_path / "a.txt", Options())
    assert np.array_equal(found.values, VALUES) and found.column_names() == list(map(str, IDS))


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_complex_text(tmp_path, delimiter):
    np.savetxt(tmp_path / "a.txt", VALUES - 1j * VALUES[::-1], delimiter=delimiter)
    assert np.array_equal(read(tmp_path / "a.txt", Options()).values, VALUES - 1j * VALUES[::-1])


def test_holes_are_read_on_request(tmp_path):
    holed = np.tile(VALUES, (100, 1))
    holed[0, 0] = holed[:1100, 2] = np.nan
    pd.DataFrame(holed, columns=NAMES).to_csv(tmp_path / "a.csv", index=False)
    np.testing.assert_array_equal(read(tmp_path / "a.csv", Options(missing="impute")).values, holed)
    with pytest.raises(ValueError, match="--missing impute"):
        read(tmp_path / "a.csv", Options())
