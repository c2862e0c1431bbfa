"""Comparing variants, for Python and for the command alike."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from fedvr._comparing.comparison import Comparison
from fedvr._comparing.conductor import Conductor
from fedvr._comparing.display import ProgressBar, Watcher
from fedvr._comparing.folder import read_manifest
from fedvr._comparing.plan import make_plan
from fedvr._comparing.saving import identity
from fedvr._errors import InputError
from fedvr._running.backends import Placement
from fedvr._scenario.scenario import Scenario, ScenarioSource


def compare(
    scenario: ScenarioSource,
    *,
    out: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    backend: str | None = None,
    address: str | None = None,
    actors: int | None = None,
    overwrite: bool = False,
    callback: Callable[[dict[str, Any]], object] | None = None,
    progress: bool = False,
) -> Comparison:
    """Run a scenario's variants on several seeds, tune them if it says so, and rank them.

    The options are those of `run`. If `out` holds the same comparison, whatever is finished there
    is kept and the rest is run. When a run ends, `callback` gets each of its recorded rows, with
    its `variant` and `seed`. Bad input in any variant raises InputError before anything is
    written; a run that diverges or fails is a row of the result.
    """
    placement = Placement(backend, address, actors)
    plan = make_plan(Scenario(scenario, overrides))
    folder = None if out is None else Path(out).expanduser()
    with ProgressBar() if progress else Watcher() as watcher:
        return Conductor(plan, folder, overwrite, placement, watcher, callback).run()


def default_folder(scenario: Scenario) -> Path:
    """Under runs/: this comparison's folder if it was interrupted, or else a new one."""
    known, name = identity(make_plan(scenario)), scenario.name
    for number in count(1):
        folder = Path("runs", name if number == 1 else f"{name}-{number}")
        if not folder.exists():
            break
        with suppress(InputError):
            manifest = read_manifest(folder)
            if manifest.get("status") != "finished" and manifest.get("identity") == known:
                break
    return folder
