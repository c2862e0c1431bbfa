"""Tables from text files, Parquet files, Arrow and pandas."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from fedvr._errors import InputError
from fedvr.data.delimited import Layout, read_delimited
from fedvr.data.files import read_start, refuse_foreign
from fedvr.data.limits import check_memory
from fedvr.data.sheet import Sheet, distinct_names


def read_table(path: str | Path, header_names: Collection[str] | None = None) -> pa.Table:
    """A CSV, TSV or Parquet file as float64 and stripped text columns, null where a cell is empty.

    A column with any cell that is not a plain number, such as "10 Mbit/s", stays text. The line
    that holds most of `header_names` is the header; without a header, the columns are called
    `column 0`, `column 1` and so on.
    """
    sheet = read_sheet(Path(path), Layout(frozenset(header_names or ())))
    columns = {}
    for name in sheet.names:
        values, faults = sheet.numbers(name)
        columns[name] = sheet.texts(name) if faults.any() else pa.array(values, from_pandas=True)
    return pa.table(columns)


def read_sheet(path: Path, layout: Layout) -> Sheet:
    start = read_start(path)
    if start.startswith(b"PAR1"):
        return to_sheet(read_parquet(path), str(path))
    refuse_foreign(path, start)
    return read_delimited(path, layout)


def read_parquet(path: Path) -> pa.Table:
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            size = 8 * file.metadata.num_rows * file.metadata.num_columns
            check_memory(2 * size, f"reading {path}", "use a part of it")
            table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is cut off or damaged ({error}); fetch it again") from None
    # As with a frame in memory, pandas' row labels are not a column.
    return table.select([i for i, name in enumerate(table.column_names) if not _is_index(name)])


def _is_index(name: str) -> bool:
    return name.startswith("__index_level_")


def to_sheet(table: Any, origin: str) -> Sheet:
    """An Arrow table, a pandas frame, or another frame that Arrow can take."""
    if hasattr(table, "iloc"):
        if any(name is not None for name in table.index.names):
            table = table.reset_index(allow_duplicates=True)
        names = [str(name) for name in table.columns]
        columns = [_from_pandas(table.iloc[:, position]) for position in range(len(names))]
    else:
        table = pa.table(table)
        names, columns = table.column_names, table.columns
    if not names or not len(table):
        raise InputError(f"{origin} has no rows; check that it is the right table")
    cells = pa.table(columns, names=distinct_names(names))
    named = names != [str(position) for position in range(len(names))]
    return Sheet(origin, cells, np.arange(len(cells)), named=named)


def _from_pandas(column: Any) -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # Numbers and text in one column.
        return pa.array(column.map(str, na_action="ignore"), pa.string(), from_pandas=True)
