"""The commands that read a file."""

from __future__ import annotations

import functools
import io
import json
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .._checks import plural
from .._estimators import inputs
from .._estimators.covariance.api import estimate_covariance
from .._estimators.signal import labels, parts, sources
from .._estimators.signal.denoiser import Denoiser, load
from .._estimators.signal.options import Options as Settings
from .._estimators.signal.options import require_same_columns
from .._estimators.signal.removed import shares_removed
from .._files import atomic, check_target
from .._io import reading, writing
from .._io.checkpoints import Checkpoint, files_of
from .._io.source import DEFAULT_MAX_MB, Matrix, Options
from .._models.compound_wishart import CompoundWishart
from .._models.signal_plus_noise import SignalPlusNoise
from .._networks.weights import choose, tabulate
from .._optional import require
from .._plots.results import plot
from .._training.fit import fit
from . import check, summary
from .terminal import as_flags, printable

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_TARGETS = {"output": "-o", "scores": "--scores", "components": "--components", "plot": "--plot"}
_TARGETS |= {"save": "--save"}

Tables = dict[str, tuple[str, Matrix]]  # for each target, the name of its array and its contents


class Output(NamedTuple):
    """What a command has to say, to give as JSON, and to write."""

    lines: list[str]
    record: Callable[[], dict[str, Any]]
    tables: Tables
    writers: dict[str, Callable[[Path], object]]
    status: int = 0

    @classmethod
    def of(cls, result: Any, source: Matrix, tables: Tables) -> Output:
        lines = summary.of_result(result, source.column_names())
        writers = {"plot": functools.partial(result.plot, index=(0,) * np.ndim(result.reliable))}
        return cls(lines, lambda: summary.record(result), tables, dict(writers))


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
    command: Callable[[Namespace, Matrix, Options], Output]
    if arguments.command == "apply":
        fitted = load(arguments.fit)
        header = options.header if options.header is not None or not fitted.columns else True
        options = replace(options, only=fitted.columns or (), header=header)
        command = functools.partial(_apply, fitted)
    else:
        command = {"covariance": _covariance, "fit": _fit}.get(arguments.command, _signal)
    source = reading.read(arguments.file, options)
    try:
        output = command(arguments, source, options)
    except ValueError as error:
        raise ValueError(f"{arguments.file}: {_in_file_terms(error)}") from error

    lines = [*summary.of_input(source), *map(as_flags, output.lines)]
    for target, path in targets.items():
        if target in output.tables:
            name, table = output.tables[target]
            writing.write(path, table, name, arguments.force)
            if table.labels and writing.format_of(path) not in writing.TABLES:
                lines.append(f"{path} holds only numbers, and not the labels.")
        elif target in output.writers:
            with atomic(path, arguments.force) as draft:
                output.writers[target](draft)
        else:
            warnings.warn(f"{path} was not written: at rank 0 there are no {target}", stacklevel=1)
            continue
        lines.append(f"Wrote {path}.")
    read = {"shape": source.values.shape, "set_aside": source.set_aside, "notes": source.notes}
    _print(arguments, output.record() | {"input": read} if arguments.json else {}, lines)
    return output.status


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
        with atomic(picture, arguments.force) as draft:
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
    if name in ("X", "Y", "new_rows"):
        return f"the matrix {rest}"
    flags = ("noise_std", "noise_sample", "steps", "lr", "gamma", "l1", "p")
    return f"--{name.replace('_', '-')} {rest}" if name in flags else message


def _check_targets(arguments: Namespace, targets: dict[str, Path]) -> None:
    """Before any work is done."""
    seen: dict[Path, str] = {}
    for target, path in targets.items():
        if (first := seen.setdefault(path.resolve(), target)) != target:
            raise ValueError(f"{_TARGETS[first]} and {_TARGETS[target]} both name {path}")
        check_target(path, arguments.force)
        if target == "plot":
            require("matplotlib", "--plot")
            if path.suffix.lower() not in _PICTURES:
                raise ValueError(f"{path}: a picture must end in one of {', '.join(_PICTURES)}")
        elif target == "save":
            if path.suffix.lower() != ".npz":
                raise ValueError(f"{path}: a fit must end in .npz")
        elif arguments.command != "fit":
            writing.format_of(path)
        elif path.suffix not in (".pt", ".pth"):
            raise ValueError(f"{path}: a state dict must end in .pt")


def _signal(arguments: Namespace, source: Matrix, options: Options) -> Output:
    if min(source.values.shape[-2:]) < 2:
        rows, columns = source.values.shape[-2:]
        raise ValueError(
            f"{rows} x {columns} numbers were read, and a rank needs at least two rows and two "
            "columns; check --delimiter and --keep, or clean a single row by torchcnl apply"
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
    Y, names = _named(source), source.column_names()
    if not wanted:
        return Output.of(sources.run(Y, settings).estimate, source, {})
    if arguments.save and source.values.ndim > 2:
        raise ValueError("--save keeps the fit of one matrix, and this is a stack")
    # A long result waits in a file beside the output, and not in memory.
    folder = (arguments.output or arguments.save).parent
    allocate = functools.partial(sources.in_a_file, folder=folder)
    estimate, clean, _ = outcome = sources.run(Y, settings, True, "denoised matrix", allocate)
    tables, writers = {"output": ("denoised", replace(source, values=clean))}, {}
    if arguments.scores or arguments.components or arguments.save:
        found = parts.of(outcome, Y, arguments.center, None)
        tables |= _factors(found, source) if np.any(estimate.rank) else {}
        removed, writers["save"] = found.removed, found.save
    else:
        given, cleaned = (inputs.read("Y", values, dims=2) for values in (Y, clean))
        removed = given.like(shares_removed(given, cleaned, None), widen=True)
    first = (0,) * np.ndim(estimate.reliable)
    shown = names or [f"column {j + 1}" for j in range(removed.shape[-1])]
    writers["plot"] = lambda path: plot("signal", estimate, path, first, removed, shown)
    lines = summary.of_result(estimate, names, removed)
    return Output(lines, lambda: summary.record(estimate, removed=removed), tables, dict(writers))


def _named(source: Matrix) -> Any:
    names = source.column_names()
    return inputs.Named(source.values, tuple(names)) if names else source.values


def _apply(fitted: Denoiser, arguments: Namespace, source: Matrix, options: Options) -> Output:
    _admit_whole(source, options)
    values, names = source.values, source.column_names()
    if values.shape[1:] == (1,) and len(values) == len(fitted.mean) > 1 and not source.header:
        values, source = values.T, replace(source, values=values.T)  # a vector is one row
    if names and fitted.columns:
        order = labels.places("new_rows", names, fitted.columns)
        clean = values.astype(np.result_type(values, 1.0))
        clean[:, order] = fitted.apply(values[:, order])
    else:
        clean = fitted.apply(values)
    tables = {"output": ("denoised", replace(source, values=clean))}
    record = {"rank": fitted.rank, "noise_std": fitted.noise_std}
    line = f"Applied {arguments.fit}: rank {fitted.rank}, noise level {fitted.noise_std:.4g}."
    filled = [f"Imputed {plural(n, 'missing value')}."] if (n := np.isnan(values).sum()) else []
    return Output([line, *filled], lambda: record | {"missing": int(n)}, tables, {})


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


def _covariance(arguments: Namespace, source: Matrix, options: Options) -> Output:
    *stack, samples, features = source.values.shape
    if arguments.missing == "impute" or samples <= features:
        _admit_whole(source, options)
    options.admit(8 * math.prod(stack) * features**2, f"the covariance of {features:,} columns")
    estimate = estimate_covariance(_named(source), arguments.center, missing=arguments.missing)
    names = source.column_names()
    tables = {"output": ("covariance", _labelled(estimate.covariance, names, names))}
    return Output.of(estimate, source, tables)


def _fit(arguments: Namespace, source: Matrix, options: Options) -> Output:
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
    result = fit(model, eigenvalues, preset=arguments.preset, generator=generator, **settings)
    output = Output.of(result, source, {})
    output.writers["output"] = lambda path: path.write_bytes(_state_of(result.model))
    return output._replace(status=130 * result.interrupted)


def _state_of(model: torch.nn.Module) -> bytes:
    """In a file of its own, torch would name the archive after that file's draft."""
    torch.save(model.state_dict(), buffer := io.BytesIO())
    return buffer.getvalue()
