"""Parquet, Feather and .h5ad, and the labels of any table."""

import csv
import json

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse

from torchcnl._cli.main import main
from torchcnl._io import source
from torchcnl._io.reading import read
from torchcnl._io.source import Options

WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path),
    "a.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=7),
    "a.feather": lambda frame, path: frame.to_feather(path, compression="zstd"),
}


@pytest.fixture
def frame(rng):
    days = pd.date_range("2020-01-01", periods=40, name="day")
    return pd.DataFrame(rng.normal(size=(40, 6)), days, [f"c{j}" for j in range(6)])


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_table(name, frame, tmp_path):
    table, path = (
        frame.assign(id=np.arange(40) * 3, site=pd.Categorical(["x", "y"] * 20)),
        tmp_path / name,
    )
    WRITERS[name](table, path)
    found = read(path, Options())
    np.testing.assert_array_equal(found.values, frame)
    assert found.column_names() == list(frame) and list(found.labels) == [0, 7, 8]
    assert found.labels[0][1] == "2020-01-02" and found.labels[8][:2] == ["x", "y"]
    assert read(path, Options(keep=["id"], drop=["c0"])).column_names()[::5] == ["c1", "id"]
    with pytest.raises(ValueError, match="--max-mb"):
        read(path, Options(max_mb=1e-3))
    table.iloc[5, 2] = np.nan
    WRITERS[name](table, path)
    with pytest.raises(ValueError, match=r'row [67], column "c2" is missing'):
        read(path, Options())
    assert np.argwhere(np.isnan(read(path, Options(missing="impute")).values)).tolist() == [[5, 2]]


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("levels", "names"),
    [
        ([["Close"], list("uvwxyz")], list("uvwxyz")),
        ([["Open", "Close"], list("xyz")], [f"{a} {b}" for a in ("Open", "Close") for b in "xyz"]),
    ],
)
def test_names_tell_the_columns_apart(name, levels, names, frame, tmp_path):
    frame.columns = pd.MultiIndex.from_product(levels, names=["Price", "Ticker"])
    WRITERS[name](frame, tmp_path / name)
    assert main(["covariance", str(tmp_path / name), "-o", str(tmp_path / "b.parquet")]) == 0
    found = pd.read_parquet(tmp_path / "b.parquet").set_index("index")
    assert list(found) == list(found.index) == names


def test_folders_streams_and_empty_rows(frame, tmp_path):
    spaced = frame.reset_index(drop=True).reindex([*range(9), -1, *range(9, 40)])
    spaced.to_csv(tmp_path / "a.csv", index=False)
    table = pa.Table.from_pandas(spaced, preserve_index=False)
    (tmp_path / "a.parquet").mkdir(), (tmp_path / "a.parquet/_SUCCESS").touch()
    for part in range(11):
        pq.write_table(table[4 * part :][:4], tmp_path / f"a.parquet/part.{part}.parquet")
    with pa.ipc.new_stream(tmp_path / "a.arrow", table.schema) as stream:
        stream.write_table(table, 7)
    for name in ("a.csv", "a.parquet", "a.arrow"):
        np.testing.assert_array_equal(read(tmp_path / name, Options()).values, frame)
    spaced.iloc[20, 1] = np.nan
    spaced.to_parquet(tmp_path / "b.parquet", index=False)
    with pytest.raises(ValueError, match='row 21, column "c1"'):
        read(tmp_path / "b.parquet", Options())
    spaced.set_axis(pd.RangeIndex(100, 141, name="id")).to_parquet(tmp_path / "b.parquet")
    assert read(tmp_path / "b.parquet", Options(missing="impute")).labels[0][-1] == "140"


def test_parts_that_differ(frame, tmp_path):
    (folder := tmp_path / "a.parquet").mkdir()
    frame.iloc[:20] = frame.iloc[:20].round()
    for name, part in {"0": pd.DataFrame(), "1": frame[:20].astype(int), "2": frame[20:]}.items():
        part.to_parquet(folder / f"{name}.parquet", index=False)
    np.testing.assert_array_equal(read(folder, Options()).values, frame)
    frame.rename(columns=str.upper).to_parquet(folder / "3.parquet", index=False)
    with pytest.raises(ValueError, match=r"3\.parquet has other columns"):
        read(folder, Options())


def test_the_place_of_a_gene_is_no_count(tmp_path, rng):
    start = rng.integers(1, 10**6, 30)
    about = {"Geneid": [f"g{i}" for i in start], "Chr": 1, "Start": [f"{i};{i + 9}" for i in start]}
    about |= {"End": start + 99, "Length": rng.integers(90, 900, 30)}
    pd.DataFrame(about | {f"s{j}": rng.poisson(9, 30) for j in range(4)}).to_csv(
        tmp_path / "a.txt", sep="\t", index=False
    )
    assert read(tmp_path / "a.txt", Options()).column_names() == ["s0", "s1", "s2", "s3"]


@pytest.mark.parametrize("kind", ["array", "csr_matrix", "csc_matrix"])
def test_anndata(kind, tmp_path, rng):
    X, path = rng.poisson(2, (30, 5)).astype("f4"), tmp_path / "a.h5ad"
    with h5py.File(path, "w") as file:
        for name, values in (("X", X), ("layers/twice", 2 * X)):
            if kind == "array":
                file[name] = values
                continue
            for part in ("data", "indices", "indptr"):
                file[f"{name}/{part}"] = getattr(getattr(scipy.sparse, kind)(values), part)
            file[name].attrs.update({"encoding-type": kind, "shape": X.shape})
        file["obs/cell"], file["var/_index/values"] = [f"c{i}" for i in range(30)], list("abcde")
        file["obs"].attrs["_index"] = "cell"
        file["layers/elsewhere"] = h5py.ExternalLink("b.h5ad", "X")
    found = read(path, Options())
    np.testing.assert_array_equal(found.values, X)
    np.testing.assert_array_equal(read(path, Options(key="layers/twice")).values, 2 * X)
    assert found.column_names() == list("abcde") and found.labels[0][29] == "c29"
    with pytest.raises(ValueError, match="choose one of 'X', 'layers/twice' with"):
        read(path, Options(key="layers/elsewhere"))


@pytest.mark.parametrize("label", ["x\r=1+1", "x\n=1+1", "x\r\ny"])
def test_a_line_break_stays_in_its_cell(label, frame, tmp_path):
    frame.rename(columns={"c0": label}).to_parquet(tmp_path / "a.parquet")
    assert main(["denoise", str(tmp_path / "a.parquet"), "-o", str(tmp_path / "b.csv")]) == 0
    with (tmp_path / "b.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert (
        len(rows) == 41 and rows[0][1] == read(tmp_path / "b.csv", Options()).header[0][1] == label
    )


def test_what_a_sparse_file_will_need(tmp_path, monkeypatch, capsys):
    path = tmp_path / "a.mtx"
    for shape in ("2000000000 3", "2000000 1000"):
        path.write_text(f"%%MatrixMarket matrix coordinate real general\n{shape} 1\n1 1 1.0\n")
        with pytest.raises(ValueError, match="raise it with --max-mb"):
            read(path, Options(sparse=True))
    monkeypatch.setattr(source, "_memory_cap", lambda: 2**32)
    with pytest.raises(ValueError, match="may use 4,096 MB"):
        read(path, Options(sparse=True, max_mb=1e9))
    truths = scipy.sparse.random(30_000, 100, 0.01, "csc", random_state=0) > 0
    for packed in (False, True):
        scipy.io.savemat(tmp_path / "a.mat", {"x": 1.0, "A": truths}, do_compression=packed)
        assert main(["rank", str(tmp_path / "a.mat"), "--max-mb", "10", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["input"]["shape"] == [30_000, 100]


def test_totals_ranges_and_lists(frame, tmp_path):
    path, values = tmp_path / "a.parquet", frame.to_numpy().copy()
    values[-1] = values[:-1].sum(0)
    table = pd.DataFrame(
        {"name": ["x"] * 39 + ["Total"], "v": list(values)}, pd.RangeIndex(9, 89, 2)
    )
    table.to_parquet(path)
    found = read(path, Options())
    np.testing.assert_array_equal(found.values, values[:39])
    assert found.labels[0][:2] == ["9", "11"] and found.column_names()[5] == "v[5]"
