"""The arguments, and one line for each mistake. Nothing here imports torch."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._errors import ConvergenceError
from .._io.source import DEFAULT_MAX_MB
from .terminal import as_flags, printable

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchcnl: error: {message} (see {self.prog} --help)\n")


def _delimiter(text: str) -> str:
    text = _DELIMITER_NAMES.get(text, text)
    if len(text) != 1:
        raise argparse.ArgumentTypeError("must be one character, tab or space")
    return text


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number, got {text!r}")
    return int(text)


def _megabytes(text: str) -> float:
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, got {text!r}")


def _layout(text: str) -> tuple[str, str]:
    pattern, _, layout = text.rpartition("=")
    return pattern or "*", layout


def _add_file(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file", type=Path, metavar="FILE",
        help="CSV or other text (also .gz), xlsx, Parquet, Feather, .h5ad, .npy, .npz, .mat, .mtx, "
        ".pt or safetensors",
    )  # fmt: skip
    command.add_argument("--force", action="store_true", help="overwrite existing files")
    add = command.add_argument_group(
        "reading the file (needed only if the guess is wrong)"
    ).add_argument
    add("--key", help="the array or the sheet")
    add("--delimiter", type=_delimiter, help="a character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--encoding", help="such as cp1251")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row is names")
    add("--skip-rows", type=_count, default=0, metavar="N", help="ignore the first N rows")
    for flag, text in (("--keep", "treat as data"), ("--drop", "set aside")):
        add(
            flag,
            action="append",
            default=[],
            metavar="COLUMN",
            help=f"{text}: a name, or a number from 1",
        )
    add(
        "--max-mb",
        type=_megabytes,
        default=DEFAULT_MAX_MB,
        help="the size limit (default: %(default)d)",
    )


def _add_checkpoints(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", type=Path, metavar="FILE", help="a checkpoint, a folder or an index of shards")
    add("second", type=Path, nargs="?", metavar="SECOND", help="analyse SECOND minus FILE")
    for flag, text in (("--include", "keep only"), ("--exclude", "leave out")):
        add(flag, action="append", metavar="PATTERN", help=f"{text} the names that match")
    add(
        "--layout", type=_layout, action="append", default=[], metavar="[PATTERN=]LAYOUT",
        help="read kernels as channels_first, channels_last or transposed, or as a stack",
    )  # fmt: skip
    add("--max-mb", type=_megabytes, help="the size limit of a layer")
    add("--plot", type=Path, metavar="OUT.png", help="save a picture of the layers")
    add("--force", action="store_true", help="overwrite an existing picture")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchcnl",
        description="Rank, noise level, denoising and covariance from one noisy matrix.",
    )
    parser.add_argument("--version", action="version", version=f"torchcnl {__version__}")
    group = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {
        name: group.add_parser(name, help=text, description=f"{text.capitalize()}.")
        for name, text in {
            "rank": "find the rank and the noise level",
            "denoise": "write a copy with the noise taken out",
            "apply": "clean new rows with a fit that denoise --save wrote",
            "covariance": "write the covariance of the columns; rows are samples",
            "fit": "train a model on a matrix or a list of eigenvalues",
            "weights": "tabulate the layers of a checkpoint, or the difference of two",
            "check": "show the versions and back ends, and test each device",
        }.items()
    }
    commands["apply"].add_argument("fit", type=Path, metavar="FIT.npz", help="the saved fit")
    for name, command in commands.items():
        command.add_argument("--json", action="store_true", help="print one JSON object")
        command.set_defaults(sparse=name in ("rank", "covariance"), only=())
        if name not in ("check", "weights"):
            _add_file(command)
        if name not in ("check", "weights", "apply"):
            command.add_argument("--plot", type=Path, metavar="OUT.png", help="save a picture")
    _add_checkpoints(commands["weights"])
    for name in ("rank", "denoise"):
        add = commands[name].add_argument
        add("--noise-std", type=float, help="the noise level of one entry, if it is known")
        add("--center", action="store_true", help="do not count the column means as signal")
        add(
            "--noise",
            default="auto",
            metavar="MODEL",
            help="the model of the noise, such as white, levels, correlated, poisson or binomial",
        )
        add("--noise-sample", type=Path, metavar="FILE", help="a file with rows of noise alone")
        add("--noise-key", metavar="KEY", help="the array or the sheet in that file")
        add(
            "--shared-noise",
            action="store_true",
            help="all matrices of a stack have the same noise",
        )
        add(
            "--outliers",
            choices=("keep", "remove"),
            default="keep",
            help="remove replaces single entries that are far off",
        )
    for name in ("rank", "denoise", "covariance"):
        commands[name].add_argument(
            "--missing",
            choices=("error", "impute"),
            default="error",
            help="impute fills empty cells and NaN",
        )
    commands["fit"].set_defaults(missing="error")
    commands["apply"].set_defaults(missing="impute")
    for name in ("denoise", "apply", "covariance"):
        add = commands[name].add_argument
        add(
            "-o",
            "--output",
            type=Path,
            required=name != "denoise",
            metavar="OUT",
            help="its extension sets the format",
        )
    add = commands["denoise"].add_argument
    add("--refine", action="store_true", help="denoise the singular vectors too")
    add("--save", type=Path, metavar="FIT.npz", help="also write the fit, for apply")
    add("--scores", type=Path, metavar="OUT", help="also write each row's coordinates")
    add("--components", type=Path, metavar="OUT", help="also write the components, one a row")
    commands["covariance"].add_argument(
        "--no-center", dest="center", action="store_false", help="the true mean is known to be zero"
    )
    add = commands["fit"].add_argument
    add(
        "--model",
        choices=("spn", "cw"),
        default="spn",
        help="signal plus noise, or compound Wishart",
    )
    add("--p", type=_count, help="for eigenvalues: the longer side (spn) or the features (cw)")
    add("--steps", type=_count, help="Adam steps (default: 1000)")
    add("--lr", type=float, help="Adam's rate")
    add("--gamma", type=float, help="the smoothing scale, in the eigenvalues' units")
    add("--l1", type=float, help="the weight of the L1 penalty")
    add("--preset", choices=("paper",), help="the paper's settings, for data of its scale")
    add("--seed", type=_count, default=0, help="the seed of the Cauchy noise (default: 0)")
    add("--log-dir", type=Path, help="a folder for TensorBoard")
    add("-o", "--output", type=Path, metavar="OUT.pt", help="save the model's state dict")
    return parser


def _say(kind: str, message: object) -> None:
    line = printable(" ".join(str(message).split()))
    print(f"torchcnl: {kind}: {line}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = (parser := build_parser()).parse_args(arguments)
    if options.command == "denoise" and not (options.output or options.save):
        parser.error("denoise needs -o/--output, or --save")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", as_flags(str(message)))
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        try:
            from . import commands

            return commands.run(options)
        except BrokenPipeError:  # the reader has left, as `head` does
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (ValueError, OSError, ImportError, ConvergenceError, FloatingPointError) as error:
            _say("error", error)
        except MemoryError as error:
            _say("error", str(error) or "there is not enough memory for this matrix")
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
    return 1
