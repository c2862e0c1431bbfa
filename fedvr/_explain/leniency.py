"""Preparing a scenario that `fedvr run` would refuse, when there is still something to explain."""

from dataclasses import dataclass
from typing import Any

from fedvr._errors import InputError
from fedvr._running.prepare import Prepared, load_problem, prepare
from fedvr._scenario.scenario import Scenario


@dataclass(frozen=True)
class Case:
    scenario: Scenario
    """As it was given."""
    prepared: Prepared
    refusal: str | None = None
    """Why `fedvr run` would not start."""
    has_stepsize: bool = True
    """False if theory gives none, and `prepared` holds a stand-in."""


def open_case(scenario: Scenario) -> Case:
    """Raises InputError only for faults that leave nothing to explain."""
    facts = load_problem(scenario)
    try:
        return Case(scenario, prepare(scenario, facts))
    except InputError as error:
        refusal = error
    needs: dict[str, Any] = {"record.lyapunov": False, "stop.distance": None, "stop.gap": None}
    for changes in (needs, needs | {"method.stepsize": 1.0}):
        try:
            prepared = prepare(Scenario(scenario, changes), facts)
        except InputError:
            continue
        return Case(scenario, prepared, str(refusal), "method.stepsize" not in changes)
    raise refusal
