"""A Parquet file is read as pandas and pyarrow read it, and its clean copy has its form."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import python

import torchcnl
from torchcnl._cli.main import main
from torchcnl._io.reading import read
from torchcnl._io.source import Options

NAMES = [f"x{j}" for j in range(8)]


@pytest.fixture
def frame(rng):
    values = 3 * rng.normal(size=(60, 2)) @ rng.normal(size=(2, 8)) + rng.normal(size=(60, 8))
    return pd.DataFrame(values, columns=NAMES)


def cleaned(source, *flags, suffix=".parquet"):
    target = source.with_name(f"clean{suffix}")
    assert main(["denoise", str(source), "-o", str(target), "--noise-std", "1", *flags]) == 0
    return target


def only_the_numbers_change(source):
    given, found = pd.read_parquet(source), pd.read_parquet(cleaned(source))
    given[NAMES] = torchcnl.denoise(given[NAMES].astype(float), noise_std=1)
    pd.testing.assert_frame_equal(found, given)


def labels(rng):
    steps = rng.permutation(60)
    return {
        "period": pd.period_range("2001-01", periods=60, freq="M")[steps].where(steps > 0),
        "zoned": pd.date_range("2020", periods=60, freq="1001ns", tz="Asia/Tokyo")[steps],
        "duration": pd.to_timedelta(steps, "D"),
        "interval": pd.interval_range(0, 60)[steps],
        "category": pd.Categorical(steps % 3, ordered=True),
        "postcode": [f"0{9000 + 7 * i}" for i in steps],
        "flag": pd.array([None, *(steps[1:] > 9)], "boolean"),
        "id": 2**60 + steps,
        "tags": [["a", "b"]] * 60,
        "padded": [" a "] * 59 + [None],
    }


def test_labels_of_every_type(frame, rng, tmp_path):
    frame = frame.assign(x0=frame.x0.round().astype("Int64"), x1=frame.x1.astype("f4"))
    frame.assign(**labels(rng)).to_parquet(tmp_path / "a.parquet", row_group_size=25)
    only_the_numbers_change(tmp_path / "a.parquet")


@pytest.mark.parametrize("index", [["period"], ["category", "id"], ["zoned"]])
def test_an_index_stays_one(frame, rng, tmp_path, index):
    frame.assign(**labels(rng)).set_index(index).to_parquet(tmp_path / "a.parquet")
    only_the_numbers_change(tmp_path / "a.parquet")


def test_periods_in_a_process_that_has_not_used_pandas(frame, rng, tmp_path):
    (frame := frame.assign(when=labels(rng)["period"])).to_parquet(tmp_path / "a.parquet")
    python("-m", "torchcnl", "denoise", "a.parquet", "-o", "b.csv", cwd=tmp_path)
    assert pd.PeriodIndex(pd.read_csv(tmp_path / "b.csv").when, freq="M").equals(
        pd.Index(frame.when)
    )


@pytest.mark.parametrize("name", ["a.parquet", "plain"])
def test_partitions(frame, rng, tmp_path, name):
    keys = {"site": rng.choice(["north", "a/b c"], 60), "month": rng.integers(1, 13, 60)}
    frame.assign(**keys).to_parquet(tmp_path / name, partition_cols=list(keys), index=False)
    given, found = pd.read_parquet(tmp_path / name), pd.read_parquet(cleaned(tmp_path / name))
    assert found[list(keys)].to_numpy().tolist() == given[list(keys)].to_numpy().tolist()
    np.testing.assert_allclose(found[NAMES], torchcnl.denoise(given[NAMES], noise_std=1))


@pytest.mark.parametrize("writer", ["pandas", "polars"])  # the second keeps the key in each file
def test_a_partition_without_a_key(frame, tmp_path, writer):
    path, sites = tmp_path / "a.parquet", [None] * 20 + ["b"] * 20 + ["c"] * 20
    if writer == "pandas":
        frame.assign(site=sites).to_parquet(path, partition_cols=["site"], index=False)
    else:
        pl.DataFrame(frame.to_dict("list") | {"site": sites}).write_parquet(
            path, partition_by="site"
        )
    assert pq.read_table(cleaned(path))["site"].to_pylist() == sites


@pytest.mark.parametrize("change", [lambda t: t.slice(20), lambda t: t.drop_columns(["key"])])
@pytest.mark.parametrize("index", [pd.RangeIndex(5, 65), "key"])
def test_an_index_that_is_out_of_date(frame, tmp_path, change, index):
    frame = frame.assign(key=[f"k{i}" for i in range(60)]).set_index(index)
    pq.write_table(change(pa.Table.from_pandas(frame)), path := tmp_path / "a.parquet")
    only_the_numbers_change(path)
    given = pd.read_parquet(path)
    has_index = not given.index.equals(pd.RangeIndex(len(given)))
    assert pd.read_csv(cleaned(path, suffix=".csv")).shape[1] == given.shape[1] + has_index


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.large_list(pa.float64())])
def test_lists_with_nulls(frame, tmp_path, kind):
    rows = frame.to_numpy().tolist()
    rows[7], rows[9], rows[11][2] = None, [], None
    pq.write_table(pa.table({"v": pa.array(rows, kind)}), path := tmp_path / "a.parquet", 25)
    with pytest.raises(ValueError, match=r'row 12, column "v\[2\]" is missing'):
        read(path, Options())
    found = pq.read_table(cleaned(path, "--missing", "impute", "--drop", "v[5]"))["v"].to_pylist()
    assert (found.pop(9), found.pop(7)) == ([], None)
    frame = frame.drop([7, 9])
    frame.loc[11, "x2"], data = np.nan, [name for name in NAMES if name != "x5"]
    frame[data] = torchcnl.denoise(frame[data], noise_std=1, missing="impute")
    np.testing.assert_allclose(found, frame, atol=1e-3)


def test_numbers_that_are_stored_as_text_or_decimals(frame, tmp_path):
    for kind in (str, lambda value: decimal.Decimal(str(value))):
        frame.round(2).map(kind).to_parquet(tmp_path / "a.parquet")
        np.testing.assert_allclose(read(tmp_path / "a.parquet", Options()).values, frame.round(2))


def test_files_from_polars(frame, tmp_path):
    keys, groups = [3] * 30 + [5] * 30, pl.Series(["u", "v"] * 30, dtype=pl.Categorical)
    table = pl.DataFrame(frame.to_dict("list"))
    table.with_columns(g=groups).write_ipc(tmp_path / "a.feather")
    assert pl.read_parquet(cleaned(tmp_path / "a.feather"))["g"].to_list() == groups.to_list()
    table.with_columns(k=pl.Series(keys)).write_parquet(tmp_path / "b.parquet", partition_by="k")
    assert pl.read_parquet(cleaned(tmp_path / "b.parquet", "--force"))["k"].to_list() == keys


def test_a_null_list_is_filled_from_the_other_columns(frame, tmp_path):
    rows = frame[NAMES[:2]].to_numpy().tolist()
    frame[NAMES[2:]].assign(v=[None, *rows[1:]]).to_parquet(tmp_path / "a.parquet")
    found = pd.read_parquet(cleaned(tmp_path / "a.parquet", "--missing", "impute")).v[0]
    np.testing.assert_allclose(found, rows[0], atol=4)
