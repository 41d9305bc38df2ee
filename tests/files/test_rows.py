"""No row is lost, and only a row whose numbers sum up others is kept out of the analysis."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ENVIRONMENT
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcnl
from torchcnl._cli.main import main
from torchcnl._io import writing
from torchcnl._io.reading import read
from torchcnl._io.source import Options

FORMATS = {"csv": "csv", "parquet": "parquet", "xlsx": "excel"}


def report(rng, subtotals, closing):
    """Three groups of graded rows. Also gives the rows that are data."""
    rows, data = [], []
    values = (rng.normal(size=(36, 2)) @ rng.normal(size=(2, 8)) + rng.normal(size=(36, 8))).round(
        3
    )
    for group in np.split(values, 3):
        data += range(len(rows), len(rows) + 12)
        rows += [[rng.choice(["Good", "Average", "Total loss"]), *row] for row in group]
        rows += [["Subtotal", *group.sum(0).round(3)]] * subtotals
    for word in closing:
        rows.append([word, *(values.mean(0) if word == "Average" else values.sum(0)).round(2)])
    return pd.DataFrame(rows, columns=["grade", *"abcdefgh"]), data


def save(frame, path):
    getattr(frame, f"to_{FORMATS[path.suffix[1:]]}")(path, index=False)
    return path


@pytest.mark.filterwarnings("ignore::torchcnl.ReliabilityWarning")
@pytest.mark.parametrize("written", writing.SUFFIXES)
@settings(max_examples=4)
@given(
    seed=st.integers(0, 99),
    given_as=st.sampled_from(list(FORMATS)),
    subtotals=st.booleans(),
    closing=st.lists(st.sampled_from(["Total", "Average", "Grand total"]), max_size=2),
)
def test_every_row_is_written(tmp_path_factory, written, seed, given_as, subtotals, closing):
    (frame, data), folder = (
        report(np.random.default_rng(seed), subtotals, closing),
        tmp_path_factory.mktemp("t"),
    )
    source, target = save(frame, folder / f"a.{given_as}"), folder / f"b{written}"
    assert main(["denoise", str(source), "-o", str(target), "--noise-std", "1"]) == 0
    found = read(target, Options()).with_all_rows()
    changed = ~np.isclose(found.values, frame.iloc[:, 1:]).all(1)
    assert np.flatnonzero(changed).tolist() == data
    assert not found.labels or found.labels[0] == frame.grade.tolist()


@pytest.mark.parametrize("suffix", FORMATS)
def test_blank_cells_are_allowed_in_totals_alone(rng, tmp_path, suffix):
    frame, _ = report(rng, False, ["Total"])
    frame.iloc[-1, 2] = np.nan
    found = read(save(frame, tmp_path / f"a.{suffix}"), Options())
    assert len(found.values) == 36 and "totals or means" in found.notes[-1]
    writing.write(target := tmp_path / f"b.{suffix}", found, "copy", False)
    pd.testing.assert_frame_equal(getattr(pd, f"read_{FORMATS[suffix]}")(target), frame)
    frame.iloc[5, :2] = "Average", np.nan
    with pytest.raises(ValueError, match=r'row [67], column "a" is missing'):
        read(save(frame, tmp_path / f"c.{suffix}"), Options())


def test_a_total_may_come_first_and_a_false_one_is_named(rng, tmp_path):
    frame, _ = report(rng, False, ["Total"])
    frame.iloc[:-1, 0] = "Good"
    assert len(read(save(frame[::-1], tmp_path / "a.csv"), Options()).values) == 36
    found = read(save(frame[10:], tmp_path / "b.csv"), Options())
    assert len(found.values) == 27 and "Row 28 is labelled like a total" in found.notes[-1]


def survey(rng, empty, unanswered):
    """Labels of many kinds around the numbers. Some rows have no numbers, or nothing at all."""
    values = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 6)) + rng.normal(size=(30, 6))
    frame = pd.DataFrame(values.round(3), columns=list("abcdef"))
    frame.insert(0, "site", [f"north site {i}" for i in range(30)])
    frame.insert(4, "strand", rng.choice(["+", "-", "both"], 30))
    frame["day"] = pd.to_datetime("2024-01-01") + pd.to_timedelta(rng.integers(99, size=30), "D")
    frame.loc[unanswered, list("abcdef")] = np.nan
    frame.loc[empty] = None
    return frame, [i for i in range(30) if i not in {*empty, *unanswered}]


def load(path):
    if path.suffix in (".csv", ".tsv", ".txt"):
        return pd.read_csv(path, sep={".csv": ",", ".tsv": "\t", ".txt": " "}[path.suffix])
    return getattr(pd, f"read_{FORMATS[path.suffix[1:]]}")(path)


@pytest.mark.filterwarnings("ignore::torchcnl.ReliabilityWarning")
@pytest.mark.parametrize("written", writing.SUFFIXES)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 99),
    given_as=st.sampled_from(list(FORMATS)),
    empty=st.lists(st.sampled_from([0, 7, 8, 28]), max_size=3),
    unanswered=st.lists(st.sampled_from([0, 1, 12, 29]), max_size=3),
)
def test_every_cell_keeps_its_place(tmp_path_factory, written, seed, given_as, empty, unanswered):
    frame, data = survey(np.random.default_rng(seed), empty, unanswered)
    folder = tmp_path_factory.mktemp("t")
    source, target = save(frame, folder / f"a.{given_as}"), folder / f"b{written}"
    assert main(["denoise", str(source), "-o", str(target), "--noise-std", "1"]) == 0
    expected = np.full((30, 6), np.nan)
    expected[data] = torchcnl.denoise(frame.loc[data, list("abcdef")], noise_std=1)
    if written not in writing.TABLES:
        return np.testing.assert_allclose(read(target, Options()).values, expected)
    found = load(target)
    assert list(found) == list(frame)
    np.testing.assert_allclose(found[list("abcdef")], expected)
    for name in ("site", "strand"):
        assert found[name].fillna("").tolist() == frame[name].fillna("").tolist()
    assert pd.to_datetime(found.day).dt.as_unit("s").equals(frame.day.dt.as_unit("s"))
    if given_as != "csv" and written in (".xlsx", ".parquet"):
        assert found.day.dtype.kind == "M"


def test_what_is_no_data_is_named(rng, tmp_path, capsys):
    frame, _ = survey(rng, [3], [29])
    lines = frame.to_csv(index=False).splitlines()
    lines[11:11] = ["# second shift", lines[0]]
    (tmp_path / "a.csv").write_text("\n".join([*lines, "Source: the lab"]))
    assert main(["denoise", str(tmp_path / "a.csv"), "-o", str(tmp_path / "b.npy")]) == 0
    said = capsys.readouterr().out
    for words in ("rows 5, 33 (without numbers)", "rows 12, 13 (comments", "row 34 under", '"day"'):
        assert words in said
    assert "holds only numbers" in said


def test_a_first_row_of_few_numbers_is_no_title(rng, tmp_path):
    frame, _ = survey(rng, [], [])
    frame.loc[0, list("abcde")] = np.nan
    assert len(read(save(frame, tmp_path / "a.csv"), Options(missing="impute")).values) == 30


def test_an_empty_column_and_the_index_name_stay(rng, tmp_path):
    frame = survey(rng, [], [])[0].set_index("site")[list("abcdef")]
    frame.columns = pd.MultiIndex.from_product([["u", "v"], list("xyz")])
    frame.to_csv(tmp_path / "a.csv")
    writing.write(tmp_path / "b.csv", read(tmp_path / "a.csv", Options()), "copy", False)
    assert (tmp_path / "b.csv").read_text() == (tmp_path / "a.csv").read_text()
    (tmp_path / "c.csv").write_text(text := "1.5,,2.5,4.5\n3.5,,1.5,0.5\n2.5,,8.5,1.5\n")
    writing.write(tmp_path / "d.csv", read(tmp_path / "c.csv", Options()), "copy", False)
    assert (tmp_path / "d.csv").read_text() == text


@pytest.mark.skipif(os.name != "posix", reason="SIGTERM cannot be caught")
def test_sigterm_leaves_no_file(tmp_path):
    code = """if True:
        import os, pathlib, signal, time
        from torchcnl._files import atomic
        with atomic(pathlib.Path("a.csv"), False) as draft:
            draft.write_text("half")
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(60)
    """
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=ENVIRONMENT, check=False)
    assert done.returncode == 143 and not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("name", [None, "Date"])
def test_a_header_of_two_rows_takes_no_data_and_adds_none(rng, tmp_path, suffix, name):
    frame = survey(rng, [], [0])[0][list("abcdef")]
    frame.index = pd.date_range("2020", periods=30, name=name)
    frame.columns = pd.MultiIndex.from_product([["Open", "Close"], list("xyz")])
    getattr(frame, f"to_{FORMATS[suffix]}")(path := tmp_path / f"a.{suffix}")
    found = read(path, Options()).with_all_rows()
    np.testing.assert_allclose(found.values, frame)
    assert found.column_names()[3] == "Close x"


@pytest.mark.parametrize(
    ("tail", "rows"),
    [("north end,,\n", 31), (",,\n,,\n", 32), ("Source: us,,\n", 30), (",,\nDraft,,\n,,\n", 30)],
)
def test_last_rows_and_footnotes(rng, tmp_path, tail, rows):
    text = survey(rng, [], [])[0][["site", "a", "b"]].to_csv(index=False)
    (tmp_path / "a.csv").write_text(text + tail)
    assert len(read(tmp_path / "a.csv", Options()).with_all_rows().values) == rows
