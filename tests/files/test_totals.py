"""No row is lost, and only a row whose numbers sum up others is kept out of the analysis."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
