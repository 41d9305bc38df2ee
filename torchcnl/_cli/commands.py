"""The commands that read a file."""

from __future__ import annotations

import functools
import json
import math
import sys
import warnings
from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._estimators import inputs
from .._estimators.covariance.api import estimate_covariance
from .._estimators.signal import parts, sources
from .._estimators.signal.options import Options as Settings
from .._estimators.signal.options import require_same_columns
from .._io import reading, writing
from .._io.checkpoints import Checkpoint, files_of
from .._io.source import DEFAULT_MAX_MB, Matrix, Options
from .._models.compound_wishart import CompoundWishart
from .._models.signal_plus_noise import SignalPlusNoise
from .._networks.weights import choose, tabulate
from .._optional import require
from .._training.fit import fit
from . import check, summary
from .terminal import as_flags, printable

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_TARGETS = {"output": "-o", "scores": "--scores", "components": "--components", "plot": "--plot"}

Tables = dict[str, tuple[str, Matrix]]  # for each target, the name of its array and its contents


def run(arguments: Namespace) -> int:
    if arguments.command == "check":
        record = check.inspect()
        _print(arguments, record, check.describe(record))
        return 0 if record["ok"] else 1

    targets = {name: path for name in _TARGETS if (path := getattr(arguments, name, None))}
    _check_targets(arguments, targets)
    if arguments.command == "weights":
        return _weights(arguments)
    options = Options(**{field.name: getattr(arguments, field.name) for field in fields(Options)})
    source = reading.read(arguments.file, options)
    command = {"covariance": _covariance, "fit": _fit}.get(arguments.command, _signal)
    try:
        result, tables = command(arguments, source, options)
    except ValueError as error:
        raise ValueError(f"{arguments.file}: {_in_file_terms(error)}") from error

    lines = summary.of_input(source)
    lines += map(as_flags, summary.of_result(result, source.column_names()))
    for target, path in targets.items():
        if target in tables:
            name, table = tables[target]
            writing.write(path, table, name, arguments.force)
            if table.labels and writing.format_of(path) not in writing.TABLES:
                lines.append(f"{path} holds only numbers, and not the labels.")
        elif target == "plot":
            with writing.atomic(path, arguments.force) as draft:
                result.plot(draft, index=(0,) * np.ndim(result.reliable))
        elif target == "output":
            with writing.atomic(path, arguments.force) as draft, draft.open("wb") as file:
                torch.save(result.model.state_dict(), file)
        else:
            warnings.warn(f"{path} was not written: at rank 0 there are no {target}", stacklevel=1)
            continue
        lines.append(f"Wrote {path}.")
    _print(arguments, summary.record(result, source) if arguments.json else {}, lines)
    return 130 if getattr(result, "interrupted", False) else 0


def _weights(arguments: Namespace) -> int:
    paths = [path for path in (arguments.second, arguments.file) if path]
    shards = [files_of(path) for path in paths]
    # By default, no layer is refused that its file really holds, at a byte or more a number.
    stored = sum(file.stat().st_size for files in shards for file in files)
    options = Options(max_mb=arguments.max_mb or max(DEFAULT_MAX_MB, 8 * stored / 2**20))
    store, *base = (Checkpoint(files, options).store for files in shards)
    weights = choose(store, arguments.include, arguments.exclude, dict(arguments.layout))
    for name, weight in weights.items():
        size = 8 * math.prod(weight.slot.shape) * len(paths)
        options.admit(size, f"{paths[0]}: the layer {name!r}, unless it is left out by --exclude,")
    table = tabulate(weights, base[0] if base else None)
    lines = repr(table).split("\n")
    if picture := arguments.plot:
        with writing.atomic(picture, arguments.force) as draft:
            table.plot(draft)
        lines.append(f"Wrote {picture}.")
    _print(arguments, {"layers": table.to_records()}, lines)
    return 0


def _print(arguments: Namespace, record: dict[str, Any], lines: list[str]) -> None:
    if arguments.json:
        text = json.dumps({"format_version": summary.FORMAT_VERSION, **record}, allow_nan=False)
    else:
        text = "\n".join(map(printable, lines))
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


def _in_file_terms(error: ValueError) -> str:
    name, _, rest = (message := as_flags(str(error))).partition(" ")
    if name in ("X", "Y"):
        return f"the matrix {rest}"
    flags = ("noise_std", "noise_sample", "steps", "lr", "gamma", "l1", "p")
    return f"--{name.replace('_', '-')} {rest}" if name in flags else message


def _check_targets(arguments: Namespace, targets: dict[str, Path]) -> None:
    """Before any work is done."""
    seen: dict[Path, str] = {}
    for target, path in targets.items():
        if (first := seen.setdefault(path.resolve(), target)) != target:
            raise ValueError(f"{_TARGETS[first]} and {_TARGETS[target]} both name {path}")
        writing.check_target(path, arguments.force)
        if target == "plot":
            require("matplotlib", "--plot")
            if path.suffix.lower() not in _PICTURES:
                raise ValueError(f"{path}: a picture must end in one of {', '.join(_PICTURES)}")
        elif arguments.command != "fit":
            writing.format_of(path)
        elif path.suffix not in (".pt", ".pth"):
            raise ValueError(f"{path}: a state dict must end in .pt")


def _signal(arguments: Namespace, source: Matrix, options: Options) -> tuple[Any, Tables]:
    if min(source.values.shape[-2:]) < 2:
        rows, columns = source.values.shape[-2:]
        raise ValueError(
            f"{rows} x {columns} numbers were read, and a rank needs at least two rows and two "
            "columns; check --delimiter and --keep"
        )
    wanted = arguments.command == "denoise"
    settings = Settings(
        arguments.noise_std,
        arguments.center,
        arguments.noise,
        arguments.shared_noise,
        arguments.missing,
        arguments.outliers,
        noise_sample=_noise_sample(arguments, source, options),
        refine=wanted and arguments.refine,
    )
    if "impute" in arguments.missing or arguments.outliers == "remove":
        _admit_whole(source, options)
    # A long result waits in a file beside the output, and not in memory.
    allocate = (
        functools.partial(sources.in_a_file, folder=arguments.output.parent) if wanted else None
    )
    factors = wanted and bool(arguments.scores or arguments.components)
    estimate, clean = sources.run(source.values, settings, wanted, factors or not wanted, allocate)
    tables = {"output": ("denoised", replace(source, values=clean))} if wanted else {}
    if factors and np.any(estimate.rank):
        tables |= _factors(parts.of(estimate, clean, arguments.center, None), source)
    return estimate, tables


def _noise_sample(arguments: Namespace, source: Matrix, options: Options) -> Any:
    if (path := arguments.noise_sample) is None:
        return None
    if path.resolve() == arguments.file.resolve() and arguments.noise_key in (None, options.key):
        raise ValueError("--noise-sample names the data itself; name its sheet with --noise-key")
    options = replace(options, key=arguments.noise_key)
    try:
        sample = reading.read(path, options)
    except ValueError:  # it need not have the columns that the data was told to drop
        sample = reading.read(path, replace(options, drop=()))
    require_same_columns(sample.column_names() or [], source.column_names() or [])
    return sample.values


def _factors(found: parts.Parts, source: Matrix) -> Tables:
    """Scores follow the columns that were set aside; components lie under the header."""
    names, columns = parts.component_names(found.scores.shape[-1]), source.column_names()
    aside = sorted(source.labels)
    header = [[*(source.header[0][j] for j in aside), *names]] if source.header else []
    scores = Matrix(found.scores, header, dict(enumerate(source.labels[j] for j in aside)))
    components = _labelled(found.components, columns, names)
    return {"scores": ("scores", scores), "components": ("components", components)}


def _labelled(values: Any, columns: list[str] | None, rows: list[str] | None) -> Matrix:
    return Matrix(values, [["", *columns]], {0: rows}) if columns and rows else Matrix(values)


def _admit_whole(source: Matrix, options: Options) -> None:
    """For work that cannot read a sparse or mapped matrix in blocks."""
    options.admit(8 * math.prod(source.values.shape), "the whole matrix")


def _covariance(arguments: Namespace, source: Matrix, options: Options) -> tuple[Any, Tables]:
    *stack, samples, features = source.values.shape
    if arguments.missing == "impute" or samples <= features:
        _admit_whole(source, options)
    options.admit(8 * math.prod(stack) * features**2, f"the covariance of {features:,} columns")
    estimate = estimate_covariance(source.values, arguments.center, missing=arguments.missing)
    names = source.column_names()
    return estimate, {"output": ("covariance", _labelled(estimate.covariance, names, names))}


def _fit(arguments: Namespace, source: Matrix, options: Options) -> tuple[Any, Tables]:
    _admit_whole(source, options)
    data, p = inputs.read("Y", source.values, dims=2), arguments.p
    inputs.count_missing(data, None)
    values = data.double()
    if min(values.shape[1:]) == 1:
        if p is None:
            raise ValueError(
                "a list of eigenvalues needs --p: the matrix's longer side for --model spn, or the "
                "number of features for --model cw"
            )
        if values.is_complex():
            raise ValueError("eigenvalues must be real")
        options.admit(8 * p * (arguments.model == "cw"), f"a model with --p {p}")
        eigenvalues = values.flatten(1)
    elif p is not None:
        raise ValueError("--p is for a list of eigenvalues; a matrix gives its own size")
    elif arguments.model == "spn":
        eigenvalues, p = torch.linalg.svdvals(values) ** 2, max(data.shape)
    else:  # the sample covariance, with a zero for each degree of freedom beyond the features
        d, p = values.shape[1] - 1, values.shape[2]
        nonzero = torch.linalg.svdvals(inputs.subtract_mean(values)[1])[:, :d] ** 2 / d
        eigenvalues = torch.nn.functional.pad(nonzero, (0, d - nonzero.shape[1]))
    eigenvalues = eigenvalues.reshape(*data.batch, -1)
    kind = SignalPlusNoise if arguments.model == "spn" else CompoundWishart
    settings = {
        name: getattr(arguments, name) for name in ("steps", "lr", "gamma", "l1", "log_dir")
    }
    generator = torch.Generator().manual_seed(arguments.seed)
    model = kind.from_eigenvalues(eigenvalues, p)
    return fit(model, eigenvalues, preset=arguments.preset, generator=generator, **settings), {}
