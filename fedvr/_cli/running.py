"""`fedvr run` and `fedvr resume`."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import fedvr
from fedvr._cli import options

if TYPE_CHECKING:
    from fedvr import Result


def run(
    scenario: options.ScenarioName,
    out: options.Out = None,
    assignments: options.Assignments = None,
    backend: options.BackendName = None,
    address: options.Address = None,
    actors: options.Actors = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run a scenario and write its run folder."""
    from fedvr._scenario.overrides import parse_assignments

    checked = fedvr.Scenario(scenario, parse_assignments(assignments or []))
    if checked._has_variants:
        from fedvr._terminal import warning

        warning(f"this runs the scenario without its variants; try: fedvr compare {scenario}")
    with nullcontext(out) if out else options.reserved_folder(checked.name) as folder:
        _conclude(
            lambda: fedvr.run(
                checked,
                out=folder,
                backend=backend,
                address=address,
                actors=actors,
                overwrite=overwrite,
                progress=True,
            )
        )


def resume(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    assignments: options.Assignments = None,
    backend: options.BackendName = None,
    address: options.Address = None,
    actors: options.Actors = None,
) -> None:
    """Continue a run, or extend one with --set stop.rounds=N."""
    from fedvr._scenario.overrides import parse_assignments

    overrides = parse_assignments(assignments or [])
    _conclude(
        lambda: fedvr.resume(
            folder,
            overrides=overrides,
            backend=backend,
            address=address,
            actors=actors,
            progress=True,
        )
    )


def _conclude(work: Callable[[], "Result"]) -> None:
    from fedvr._running.display import print_result
    from fedvr._running.driver import Interrupted

    try:
        result = work()
    except Interrupted as stopped:
        result = stopped.result
    print_result(result)
    raise typer.Exit({"reached": 0, "budget": 0, "interrupted": 130}.get(result.status, 1))
