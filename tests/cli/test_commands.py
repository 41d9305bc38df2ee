import dataclasses
import json
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import python

import torchcnl
from torchcnl._cli.main import main


@pytest.fixture
def frame(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    values = rng.normal(size=(80, 3)) @ rng.normal(size=(3, 20)) + 0.5 * rng.normal(size=(80, 20))
    frame = pd.DataFrame(values, pd.Index([f"s{i}" for i in range(80)], name="name")).add_prefix(
        "x"
    )
    frame.to_csv("data.csv")
    return frame


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        try:
            assert main(command.split()) == status
        except SystemExit as stop:
            assert stop.code == status
        return capsys.readouterr()

    return run


def test_rank(frame, run):
    out = run("rank data.csv").out
    assert "80 rows x 20 columns" in out and '"name" (text)' in out and "Rank: 3." in out
    record = json.loads(run("rank data.csv --json").out)
    fields = {field.name for field in dataclasses.fields(torchcnl.SignalEstimate)}
    fields -= {"_fitted_values", "_flags"}
    assert set(record) == fields | {"format_version", "input"}
    assert (record["format_version"], record["rank"], record["reliable"]) == (1, 3, True)
    assert record["noise_std"] == pytest.approx(torchcnl.estimate_signal(frame).noise_std)


def test_denoise(frame, run, tmp_path):
    run("denoise data.csv -o clean.csv --plot fit.png")
    pd.testing.assert_frame_equal(pd.read_csv("clean.csv", index_col=0), torchcnl.denoise(frame))
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "--force" in run("denoise data.csv -o clean.csv", 1).err
    run("denoise data.csv -o clean.csv --force --noise-std 0")
    pd.testing.assert_frame_equal(pd.read_csv("clean.csv", index_col=0), frame)


def test_covariance(frame, run):
    record = json.loads(run("covariance data.csv -o c.xlsx --json").out)
    written = pd.read_excel("c.xlsx", index_col=0)
    assert list(written.index) == list(written.columns) == list(frame.columns)
    for found in (written, record["covariance"]):
        np.testing.assert_allclose(found, torchcnl.estimate_covariance(frame).covariance, atol=1e-9)


def test_fit(frame, run):
    record = json.loads(run("fit data.csv --json -o model.pt").out)
    assert record["rank"] == 3 and record["noise_std"] == pytest.approx(0.5, rel=0.1)
    assert torch.load("model.pt", weights_only=True)["a"].tolist() == record["model"]["a"]
    np.savetxt("list.txt", np.linalg.svd(frame)[1] ** 2)
    assert "Rank: 3." in run("fit list.txt --p 80").out
    assert "needs --p" in run("fit list.txt", 1).err
    b = json.loads(run("fit data.csv --model cw --steps 50 --json").out)["model"]["b"]
    assert sum(b) == pytest.approx(frame.var().sum(), rel=0.15)


def test_check(run):
    record = json.loads(run("check --json").out)
    assert record["ok"] and "native" in record["devices"][0]["backends"]
    assert "self-test: passed" in run("check").out


def test_warnings_go_to_standard_error(frame, run):
    done = run("rank data.csv --json --noise-std 5")
    assert not json.loads(done.out)["reliable"] and done.err.startswith("torchcnl: warning:")


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("rank nowhere.csv", 1, "no such file"),
        ("rank .", 1, "not a regular file"),
        ("rank data.csv --noise-std -1", 1, "--noise-std must be"),
        ("rank data.csv --encoding klingon", 1, "--encoding"),
        ("rank data.csv --plot x.doc", 1, "must end in"),
        ("rank data.csv --max-mb 0.001", 1, "--max-mb"),
        ("denoise data.csv -o no/out.csv", 1, "does not exist"),
        ("denoise data.csv -o out.doc", 1, "must end in"),
        ("fit data.csv --steps 0", 1, "--steps must be"),
        ("denoise data.csv", 2, "-o"),
        ("", 2, "COMMAND"),
    ],
)
def test_a_mistake_is_one_line(frame, run, command, status, message):
    done = run(command, status)
    assert done.out == "" and done.err.count("\n") == 1 and message in done.err


def test_a_missing_extra_is_named(frame, run, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "pip install openpyxl" in run("denoise data.csv -o out.xlsx", 1).err


def test_help_does_not_import_torch():
    done = python("-X", "importtime", "-m", "torchcnl", "fit", "--help")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--model" in done.stdout and "argparse" in imported and not imported & {"torch", "numpy"}


def test_estimates_do_not_import_the_compiler():
    calls = "Y = torch.randn(40, 9); torchcnl.denoise(Y); torchcnl.estimate_covariance(Y)"
    done = python("-c", f"import sys, torch, torchcnl; {calls}; print(*sys.modules)")
    assert "torchcnl._statistics" in done.stdout and "torch._dynamo" not in done.stdout.split()


def test_noise_models_holes_and_spikes(frame, run):
    frame.mul(np.geomspace(1, 100, 20)).to_csv("levels.csv")
    out = run("rank levels.csv --plot fit.png").out
    assert "Rank: 3." in out and "Noise model: levels" in out and "Columns' noise levels" in out
    assert json.loads(run("rank levels.csv --json --noise white").out)["noise"]["kind"] == "white"
    frame.iloc[5, 5] += 99
    frame.to_csv("spike.csv")
    assert "row 6, column 6 of the numbers) as signal; --outliers" in run("rank spike.csv").out
    frame.iloc[7, 2] = np.nan
    frame.to_csv("holes.csv")
    assert "--missing impute" in run("rank holes.csv", 1).err
    out = run("denoise holes.csv --missing impute --outliers remove -o clean.csv").out
    assert "Rank: 3." in out and "Imputed 1 missing value" in out and "Removed 1 outlier" in out
    assert pd.read_csv("clean.csv", index_col=0).abs().max(axis=None, skipna=False) < 20
    run("covariance holes.csv --missing impute -o c.csv")


def test_a_stack(frame, run):
    np.save("stack.npy", np.stack([frame, 2 * frame]).astype(np.longdouble))
    assert "Reliable: 2 of 2" in run("denoise stack.npy -o clean.npy --plot fit.png").out
    np.testing.assert_allclose(np.load("clean.npy")[1], 2 * torchcnl.denoise(frame), atol=1e-8)
    for command in ("rank stack.npy --shared-noise", "fit stack.npy --steps 200"):
        assert json.loads(run(f"{command} --json").out)["rank"] == [3, 3]
    assert "cannot hold a stack" in run("covariance stack.npy -o c.csv", 1).err


def test_a_long_file_may_pass_the_size_limit(frame, run, rng):
    Y = rng.normal(size=(140_000, 2)) @ rng.normal(size=(2, 32)) + rng.normal(size=(140_000, 32))
    np.save("long.npy", Y.astype(np.float32))
    assert "Rank: 2." in run("denoise long.npy -o clean.npy --max-mb 1").out
    np.testing.assert_allclose(np.load("clean.npy"), torchcnl.denoise(Y), atol=1e-4)
    assert "--max-mb" in run("rank long.npy --outliers remove --max-mb 1", 1).err


def test_scores_components_and_a_sample_of_the_noise(frame, run, rng):
    dark = pd.DataFrame(0.5 * rng.normal(size=(200, 20)), columns=frame.columns)
    dark.to_csv("dark.csv", index=False)
    flags = "--center --refine --noise-sample dark.csv --scores s.csv --components c.csv"
    out = run(f"denoise data.csv -o clean.csv {flags}").out
    assert "Major rank: 3." in out and "Noise model: sample" in out and "Wrote c.csv." in out
    found = torchcnl.decompose(frame, center=True, noise_sample=dark, refine=True)
    for name, expected in (("clean", found.clean), ("s", found.scores), ("c", found.components)):
        pd.testing.assert_frame_equal(pd.read_csv(f"{name}.csv", index_col=0), expected)
    assert "no scores" in run("denoise dark.csv -o none.csv --scores none.npy").err
    assert "the data itself" in run("rank data.csv --noise-sample data.csv", 1).err
    dark.iloc[:, 1:].to_csv("fewer.csv", index=False)
    assert "Rank: 3." in run("rank data.csv --drop x0 --noise-sample fewer.csv").out
    assert "both name" in run("denoise data.csv -o a.csv --scores a.csv", 1).err
    dark.iloc[:, ::-1].to_csv("other.csv", index=False)
    assert "same order" in run("rank data.csv --noise-sample other.csv", 1).err


def test_a_warning_names_the_flag(frame, run):
    frame.iloc[::9, 2] = -9999
    np.save("coded.npy", frame.to_numpy())
    said = run("rank coded.npy").err
    assert "column 2 (counting from 0)" in said and "--missing impute" in said


@pytest.mark.parametrize("rows", [1, 20])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_save_and_apply(frame, run, rows, suffix):
    frame[:60].to_csv("train.csv")
    new = frame[60 : 60 + rows].iloc[:, ::-1].assign(batch=7).reset_index()
    new.iloc[0, 3] = np.nan
    getattr(new, f"to_{suffix}")(f"new.{suffix}", index=False)
    run("denoise train.csv --save fit.npz")
    said = run(f"apply fit.npz new.{suffix} -o clean.csv").out
    assert '"batch" (not fitted)' in said and "Imputed 1 missing value" in said
    pd.testing.assert_frame_equal(
        pd.read_csv("clean.csv"), torchcnl.decompose(frame[:60]).apply(new)
    )
    new.drop(columns="x4").to_csv("short.csv", index=False)
    assert "'x4'" in run("apply fit.npz short.csv -o other.csv", 1).err
    np.save("row.npy", frame.to_numpy()[70])
    run("apply fit.npz row.npy -o row_clean.npy")
    np.testing.assert_allclose(
        np.load("row_clean.npy")[0], torchcnl.load("fit.npz").apply(frame.iloc[70])
    )
    frame[70:71].to_csv("bare.csv", header=False, index=False)
    assert "--no-header" in run("apply fit.npz bare.csv -o bare.npy", 1).err
    run("apply fit.npz bare.csv --no-header -o bare.npy")
    np.testing.assert_allclose(np.load("bare.npy"), np.load("row_clean.npy"))
    assert "not a fit" in run("apply row.npy train.csv -o other.csv", 1).err
    assert "--save" in run("denoise train.csv", 2).err


def test_the_columns_that_lost_most_are_printed(frame, run, rng):
    frame.assign(x7=frame.x7 + 9 * rng.normal(size=80)).to_csv("data.csv")
    assert "Most from 'x7' " in run("denoise data.csv -o a.csv --noise levels --plot a.png").out
    removed = json.loads(run("denoise data.csv -o b.csv --noise levels --json").out)["removed"]
    assert np.argmax(removed) == 7 and len(removed) == 20
