"""Opens an Arrow table: a file, a stream, or a folder of files as Spark and Dask write."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from .._optional import require
from .source import Options, naturally

FORMATS = {".parquet": "parquet", ".pq": "parquet", ".feather": "ipc", ".arrow": "ipc"}


def load(path: Path, options: Options) -> Any:
    kind = FORMATS.get(path.suffix.lower(), "parquet")
    arrow, datasets = (require(n, "reading Arrow tables") for n in ("pyarrow", "pyarrow.dataset"))
    if kind == "ipc" and path.is_file() and _is_stream(path):
        options.admit(path.stat().st_size, "the file")
        batches, size = [], 0
        with arrow.ipc.open_stream(path) as stream:
            for batch in stream:
                options.admit(size := size + batch.nbytes, "the unpacked file")
                batches.append(batch)
        found = datasets.dataset(batches, stream.schema)
    elif path.is_dir():
        found = _folder(path, kind, arrow, datasets)
    else:
        found = datasets.dataset(path, format=kind)
    if kind == "parquet":
        groups = (group for part in found.get_fragments() for group in part.row_groups)
        options.admit(sum(group.total_byte_size for group in groups), "the unpacked file")
    options.admit(8 * (size := found.count_rows() * len(found.schema)), "the table")
    if not size:
        raise ValueError("the table has no rows of numbers")
    if len(set(found.schema.names)) < len(found.schema):
        raise ValueError("two of its columns have the same name; rename one")
    return found.to_table()


def _is_stream(path: Path) -> bool:
    """Arrow's stream format, as Hugging Face's datasets have, opens with a continuation mark."""
    with path.open("rb") as file:
        return file.read(4) == b"\xff" * 4


def _folder(path: Path, kind: str, arrow: Any, datasets: Any) -> Any:
    """Subfolders such as ``site=north`` add a column of labels, and are in pyarrow's order."""
    try:
        found = datasets.dataset(path, format=kind, partitioning="hive")
    except arrow.ArrowTypeError:  # the files hold those columns too
        found = datasets.dataset(path, format=kind)
    if not (parts := [part for part in found.get_fragments() if part.count_rows()]):
        raise ValueError("the folder has no rows")
    parts.sort(key=lambda part: (f"{Path(part.path).parent}/", naturally(part.path)))
    schemas = [part.physical_schema for part in parts]
    if odd := [p.path for p in parts if {*p.physical_schema.names} != {*schemas[0].names}]:
        raise ValueError(f"{odd[0]} has other columns than {parts[0].path}; name one file")
    schemas.append(found.partitioning.schema)
    schema = arrow.unify_schemas(schemas, promote_options="permissive")
    return datasets.FileSystemDataset(parts, schema, found.format, found.filesystem)
