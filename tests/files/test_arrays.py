"""Binary formats, the size limit, and safe writing."""

import gzip
import importlib
import io
import os
import struct
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torchcnl._io.reading import read
from torchcnl._io.source import Matrix, Options
from torchcnl._io.writing import atomic, write

VALUES = np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".pt", ".safetensors"])
def test_round_trip_and_damage(tmp_path, suffix):
    path = tmp_path / f"array{suffix}"
    write(path, Matrix(VALUES), "data", False)
    assert np.array_equal(read(path, Options()).values, VALUES)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=path.name):
        read(path, Options())


def test_naming_the_array(tmp_path):
    path = tmp_path / "state.pt"
    torch.save({"net": {"w": torch.ones(2, 3).bfloat16(), "bias": torch.ones(2)}, "step": 3}, path)
    assert read(path, Options()).values.shape == (2, 3)
    assert read(path, Options(key="net.bias")).values.shape == (2, 1)
    np.savez(tmp_path / "two.npz", x=VALUES, y=VALUES.T)
    with pytest.raises(ValueError, match="'x', 'y' with --key"):
        read(tmp_path / "two.npz", Options())


def test_matlab_7_3(tmp_path):
    path = tmp_path / "new.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["Y"] = VALUES.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert np.array_equal(read(path, Options()).values, VALUES)


class MakesAFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".pt"])
def test_nothing_is_unpickled(tmp_path, suffix):
    path, value = tmp_path / f"objects{suffix}", MakesAFolder(tmp_path / "ran")
    if suffix == ".pt":
        torch.save(value, path)
    else:
        (np.save if suffix == ".npy" else np.savez)(path, np.array([[value, value]]))
    with pytest.raises(ValueError, match=r"objects, which|other objects|no array of numbers"):
        read(path, Options())
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "name", ["a.npy", "a.npz", "a.pt", "a.mat", "long.csv.gz", "dense.csv.gz", "a.xlsx"]
)
def test_a_small_file_that_means_a_huge_array_is_refused_unread(tmp_path, name):
    path, header = tmp_path / name, io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 2}
    )
    if path.suffix in (".npz", ".xlsx"):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("x.npy", header.getvalue() + bytes(2**25))
    elif path.suffix == ".pt":
        torch.save(torch.zeros(1).expand(10**5, 10**5), path)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, {"x": scipy.sparse.csc_array((10**6, 10**3))})
    elif path.suffix == ".gz":
        path.write_bytes(
            gzip.compress(b"0,0,0,0\n" * (2**22 if name.startswith("long") else 2**20), 1)
        )
    else:
        path.write_bytes(header.getvalue())
    importlib.import_module("openpyxl")  # its import is no part of the reading
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="past the limit of 16 MB; raise it with --max-mb"):
            read(path, Options(max_mb=16))
        assert tracemalloc.get_traced_memory()[1] < 8 * 2**20
    finally:
        tracemalloc.stop()


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(ValueError, match="No space"), atomic(path, force=True) as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    with pytest.raises(ValueError, match="--force"):
        write(path, Matrix(VALUES), "data", force=False)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("form", ["dia", "csr", "csc", "coo", "bsr"])
def test_sparse_archives(tmp_path, form):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.coo_array(VALUES).asformat(form))
    assert np.array_equal(read(tmp_path / "a.npz", Options()).values, VALUES)


@pytest.mark.parametrize("name", ["a.mtx", "a.txt", "a.mtx.gz"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market(tmp_path, name, form):
    with (gzip.open if name.endswith("gz") else open)(tmp_path / name, "wb") as file:
        scipy.io.mmwrite(file, form(VALUES))
    assert np.array_equal(read(tmp_path / name, Options()).values, VALUES)


def test_matlab_7_3_empty_and_sparse(tmp_path):
    path, sparse = tmp_path / "new.mat", scipy.sparse.csc_array(VALUES)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["nothing"] = np.array([0, 5], "u8")
        file["nothing"].attrs["MATLAB_empty"] = 1
        file.create_group("S").attrs["MATLAB_sparse"] = 4
        file["S/data"], file["S/ir"], file["S/jc"] = sparse.data, sparse.indices, sparse.indptr
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert np.array_equal(read(path, Options()).values, VALUES)
    with pytest.raises(ValueError, match="the array is empty"):
        read(path, Options(key="nothing"))


def test_matlabs_own_variables_are_no_data(tmp_path):
    shipped = Path(scipy.io.__file__).parent / "matlab/tests/data/parabola.mat"
    with pytest.raises(ValueError, match="no array of numbers"):
        read(shipped, Options())
    # A string is an object: a matrix element of class 17, with three names and no dimensions.
    scipy.io.savemat(tmp_path / "a.mat", {"Y": VALUES})
    scipy.io.savemat(inner := io.BytesIO(), {"x": np.ones((6, 1), "u4")})
    names = (struct.pack("<II8s", 1, len(name), name) for name in (b"s", b"MCOS", b"string"))
    body = struct.pack("<4I", 6, 8, 17, 0) + b"".join(names) + inner.getvalue()[128:]
    with (tmp_path / "a.mat").open("ab") as file:
        file.write(struct.pack("<II", 14, len(body)) + body)
    assert np.array_equal(read(tmp_path / "a.mat", Options()).values, VALUES)


def test_an_optimisers_state_can_be_named(tmp_path):
    torch.save({"state": {0: {"mean": torch.eye(3)}}, "param_groups": []}, tmp_path / "a.pt")
    assert read(tmp_path / "a.pt", Options(key="state.0.mean")).values.shape == (3, 3)
