"""Reads any supported file."""

from __future__ import annotations

from pathlib import Path

from . import arrays, arrow, datasets, sheets, text
from .source import Matrix, Options

_UNSUPPORTED = (".xls", ".ods", ".pkl", ".pickle", ".h5", ".zip", ".json")


def read(path: Path, options: Options) -> Matrix:
    """Raises a ValueError that names the file and the cause."""
    suffix = path.suffix.lower()
    try:
        if path.is_dir() and suffix not in datasets.FORMATS and any(path.glob("*=*/")):
            suffix = ".parquet"  # partitions, as Hive and Spark write them
        if not (path.is_file() or (path.is_dir() and suffix in datasets.FORMATS)):
            raise ValueError("it is not a regular file" if path.exists() else "no such file")
        if suffix in _UNSUPPORTED:
            raise ValueError(f"{suffix} files are not read; save it as CSV, Parquet, xlsx or .npy")
        tables = dict.fromkeys(datasets.FORMATS, arrow) | {".xlsx": sheets, ".xlsm": sheets}
        reader = tables.get(suffix) or (arrays if arrays.format_of(path) else text)
        if reader is arrays and (options.keep or options.drop or options.skip_rows):
            raise ValueError("--keep, --drop and --skip-rows are for tables, not for arrays")
        matrix: Matrix = reader.read(path, options)
    except (ImportError, MemoryError):
        raise
    except (ValueError, PermissionError) as error:
        raise ValueError(f"{path}: {getattr(error, 'strerror', error)}") from error
    except Exception as error:  # each library has errors of its own for a damaged file
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"{path}: damaged, or not a {suffix or 'text'} file ({cause})") from error
    return matrix
