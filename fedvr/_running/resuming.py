"""Taking a run up again from its folder."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedvr._errors import InputError
from fedvr._running.prepare import Prepared, load_problem, prepare
from fedvr._scenario.overrides import leaves
from fedvr._scenario.scenario import Scenario
from fedvr.engine.fleet import Fleet
from fedvr.problems.facts import Facts
from fedvr.problems.optimum import Optimum
from fedvr.results.checkpoints import Checkpoint

# Where the data lies may change too; its hash says whether it is the same.
_FREE = ("stop", "checkpoint", "record.plot", "record.every", "data", "split")
_FOLDERS = re.compile(r"(^|\+)(?:[A-Z]:)?[/\\][^:]*[/\\]")


def prepare_resumed(
    folder: Path,
    summary: dict[str, Any],
    checkpoint: Checkpoint | None,
    overrides: Mapping[str, Any] | None,
) -> Prepared:
    """The run as it was: with its own step size, optimum and devices, and the same data."""
    scenario = Scenario(folder / "scenario.toml", overrides)
    if scenario._settings.schedule.clock == "wall":
        raise InputError(
            f"{folder} ran on the wall clock, and a race cannot be taken up again; "
            f"`fedvr run {folder}` replays it, if it was not killed"
        )
    began = Scenario(
        folder / "scenario.toml" if checkpoint is None else checkpoint.header["scenario"]
    )
    before, after = _flat(began.to_dict()), _flat(scenario.to_dict())
    for key in {**before, **after}:
        if before.get(key) != after.get(key) and not key.startswith(_FREE):
            raise InputError(
                f"{key} was {before.get(key, 'not set')} in this run, and cannot change to "
                f"{after.get(key, 'not set')}; a resumed run can change [stop] and [checkpoint]"
            )

    facts = load_problem(scenario)
    if facts.problem.data.digest != summary["data_hash"]:
        raise InputError(
            f"the data has changed since the run in {folder} began "
            f"({scenario._settings.data.source}, or its split); restore it, name the original with "
            "--set data.source=PATH, or start a new run"
        )
    if checkpoint is None:
        return prepare(scenario, facts, summary["stepsize"])
    header, arrays = checkpoint.header, checkpoint.arrays
    known = "optimum/x" in arrays
    optimum = Optimum(arrays["optimum/x"], header["optimal_objective"]) if known else None
    facts = Facts(facts.problem, optimum, header["no_optimum_reason"])
    prepared = prepare(scenario, facts, header["stepsize"])
    return replace(prepared, job=replace(prepared.job, fleet=_saved(prepared.job.fleet, arrays)))


def _saved(fleet: Fleet, arrays: dict[str, Any]) -> Fleet:
    """The devices as they were drawn then, whatever their files or NumPy would give now."""
    saved = arrays["fleet/devices"]
    for field in saved.dtype.names:
        fleet.devices[field] = saved[field]
    return replace(fleet, spans=arrays["fleet/spans"].astype(fleet.spans.dtype))


def _flat(tables: dict[str, Any]) -> dict[str, str]:
    """Values by dotted key, with files by name only, since a run may move to another machine."""
    return {
        key: json.dumps(_FOLDERS.sub(r"\1", value) if isinstance(value, str) else value)
        for key, value in leaves(tables)
    }
