"""The commands that read a file."""

from __future__ import annotations

import functools
import json
import math
import sys
from argparse import Namespace
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch

from .._estimators import inputs
from .._estimators.covariance.api import estimate_covariance
from .._estimators.signal import sources
from .._estimators.signal.options import Options as Settings
from .._io import reading, writing
from .._io.checkpoints import Checkpoint
from .._io.source import Matrix, Options
from .._models.compound_wishart import CompoundWishart
from .._models.signal_plus_noise import SignalPlusNoise
from .._networks.weights import tabulate
from .._optional import require
from .._report import summary
from .._training.adam import fit
from . import check
from .terminal import as_flags, printable

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def run(arguments: Namespace) -> int:
    if arguments.command == "check":
        record = check.inspect()
        _print(arguments, record, check.describe(record))
        return 0 if record["ok"] else 1

    output, picture = getattr(arguments, "output", None), arguments.plot
    _check_targets(arguments, output, picture)
    if arguments.command == "weights":
        return _weights(arguments)
    options = Options(**{field.name: getattr(arguments, field.name) for field in fields(Options)})
    source = reading.read(arguments.file, options)
    command = {"covariance": _covariance, "fit": _fit}.get(arguments.command, _signal)
    try:
        result, table = command(arguments, source, options)
    except ValueError as error:
        raise ValueError(f"{arguments.file}: {_in_file_terms(error)}") from error

    if table is not None and output:
        name = "denoised" if arguments.command == "denoise" else "covariance"
        writing.write(output, table, name, arguments.force)
    elif output:
        with writing.atomic(output, arguments.force) as draft, draft.open("wb") as file:
            torch.save(result.model.state_dict(), file)
    if picture:
        with writing.atomic(picture, arguments.force) as draft:
            result.plot(draft, index=(0,) * np.ndim(result.reliable))
    lines = summary.of_input(source)
    lines += map(as_flags, summary.of_result(result, source.column_names()))
    lines += [f"Wrote {path}." for path in (output, picture) if path]
    _print(arguments, summary.record(result, source) if arguments.json else {}, lines)
    return 130 if getattr(result, "interrupted", False) else 0


def _weights(arguments: Namespace) -> int:
    paths = [path for path in (arguments.second, arguments.file) if path]
    weights, *base = (Checkpoint(path).weights() for path in paths)
    table = tabulate(weights, base[0] if base else None, arguments.include, arguments.exclude)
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
    flags = ("noise_std", "steps", "lr", "gamma", "l1", "p")
    return f"--{name.replace('_', '-')} {rest}" if name in flags else message


def _check_targets(arguments: Namespace, output: Any, picture: Any) -> None:
    """Before any work is done."""
    if output and picture and output.resolve() == picture.resolve():
        raise ValueError(f"-o and --plot both name {output}")
    if output:
        writing.check_target(output, arguments.force)
        if arguments.command != "fit":
            writing.format_of(output)
        elif output.suffix not in (".pt", ".pth"):
            raise ValueError(f"{output}: a state dict must end in .pt")
    if picture:
        writing.check_target(picture, arguments.force)
        require("matplotlib", "--plot")
        if picture.suffix.lower() not in _PICTURES:
            raise ValueError(f"{picture}: a picture must end in one of {', '.join(_PICTURES)}")


def _signal(arguments: Namespace, source: Matrix, options: Options) -> tuple[Any, Matrix | None]:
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
    )
    if "impute" in arguments.missing or arguments.outliers == "remove":
        _admit_whole(source, options)
    # A long result waits in a file beside the output, and not in memory.
    allocate = (
        functools.partial(sources.in_a_file, folder=arguments.output.parent) if wanted else None
    )
    estimate, clean = sources.run(source.values, settings, wanted, not wanted, allocate)
    return estimate, replace(source, values=clean) if wanted else None


def _admit_whole(source: Matrix, options: Options) -> None:
    """For work that cannot read a sparse or mapped matrix in blocks."""
    options.admit(8 * math.prod(source.values.shape), "the whole matrix")


def _covariance(arguments: Namespace, source: Matrix, options: Options) -> tuple[Any, Matrix]:
    *stack, samples, features = source.values.shape
    if arguments.missing == "impute" or samples <= features:
        _admit_whole(source, options)
    options.admit(8 * math.prod(stack) * features**2, f"the covariance of {features:,} columns")
    estimate = estimate_covariance(source.values, arguments.center, missing=arguments.missing)
    names = source.column_names()
    if names is None:
        return estimate, Matrix(estimate.covariance)
    return estimate, Matrix(estimate.covariance, [["", *names]], {0: names})


def _fit(arguments: Namespace, source: Matrix, options: Options) -> tuple[Any, None]:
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
    return fit(model, eigenvalues, preset=arguments.preset, generator=generator, **settings), None
