"""The run folder: claiming it, writing it and opening it. docs/results.md gives its format."""

import json
import os
import shutil
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fedvr._errors import InputError
from fedvr.results.atomic import replacing, write_json, write_table
from fedvr.results.checkpoints import check_format
from fedvr.results.result import Result

# What a run writes when it ends, and so what is out of date as soon as it goes on.
_FINAL = ("clients.parquet", "model.npy", "events.parquet", "timeline.parquet", "convergence.png")
_OUTPUTS = (*_FINAL, "summary.json", "metrics.parquet", "recipe.json", "checkpoints")


def check_free(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that holds anything, unless it is a run's and may be overwritten."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder for the run")
    if not folder.exists() or not any(folder.iterdir()):
        return
    if not (folder / "summary.json").is_file() or not (folder / "scenario.toml").is_file():
        raise InputError(f"{folder} holds other files than a run's; name a new or empty folder")
    if not overwrite:
        raise InputError(
            f"{folder} already holds a run; name another folder, continue it with `fedvr resume`, "
            "or replace it with --overwrite"
        )


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. The lock ends with the process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY) if os.name == "posix" else None
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    try:
        if handle is not None:
            _lock(handle, folder)
        yield
    finally:
        if handle is not None:
            os.close(handle)


def _lock(handle: int, folder: Path) -> None:
    import fcntl

    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"another run is at work in {folder}; wait for it, or stop it") from None
    except OSError:
        return  # some network file systems have no locks


def clear(folder: Path, everything: bool) -> None:
    """Remove what fedvr wrote at the end of a run, or all its outputs. Other files stay."""
    for name in _OUTPUTS if everything else _FINAL:
        if (folder / name).is_dir():
            shutil.rmtree(folder / name)
        (folder / name).unlink(missing_ok=True)


def write_result(folder: Path, result: Result) -> None:
    """The summary goes last: a folder whose status is final is whole."""
    tables = {
        "metrics": result.metrics,
        "clients": result.clients,
        "events": result.events,
        "timeline": result._timeline,
    }
    for name, table in tables.items():
        if table is not None:
            write_table(folder / f"{name}.parquet", table)
    if result.model is not None:
        with replacing(folder / "model.npy") as file:
            np.save(file, result.model, allow_pickle=False)
    write_json(folder / "summary.json", result.summary)


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / "summary.json"
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    if not path.is_file():
        raise InputError(f"{folder} is not a run folder: it has no summary.json")
    with _reading(path):
        summary = dict(json.loads(path.read_bytes()))
    check_format(summary.get("format"), path)
    return summary


def open_run(folder: Path) -> Result:
    def read(name: str, reader: Any) -> Any:
        with _reading(folder / name):
            return reader(folder / name) if (folder / name).exists() else None

    summary = read_summary(folder)
    metrics = read("metrics.parquet", _read_table)
    return Result(
        summary=summary,
        metrics=pa.table({}) if metrics is None else metrics,
        clients=read("clients.parquet", _read_table),
        model=read("model.npy", np.load),
        events=read("events.parquet", _read_table),
        scenario=read("scenario.toml", lambda path: tomllib.loads(path.read_text("utf-8"))) or {},
        folder=folder,
        _timeline=read("timeline.parquet", _read_table),
        _recipe=read("recipe.json", lambda path: json.loads(path.read_bytes())) or {},
    )


def _read_table(path: Path) -> pa.Table:
    with pq.ParquetFile(path) as file:
        return file.read()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, TypeError, EOFError, pa.ArrowException) as error:
        raise InputError(f"{path} is damaged or unreadable: {error}") from None
