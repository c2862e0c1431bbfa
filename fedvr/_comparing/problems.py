"""The data, constants and optimum, made once for all the runs that agree on them."""

import copy
from collections.abc import Hashable
from typing import Any

from fedvr._running.prepare import Prepared, load_problem, prepare
from fedvr._scenario.data import in_memory
from fedvr._scenario.scenario import Scenario, settings_tables
from fedvr.problems.facts import Facts
from fedvr.problems.linear import Linear


class Problems:
    def __init__(self, base: Scenario) -> None:
        self._base = base
        self._by_settings: dict[Hashable, Facts] = {}
        self._by_content: dict[Hashable, Facts] = {}

    def facts(self, scenario: Scenario) -> Facts:
        key = _recipe(scenario), scenario._settings.seed
        if key not in self._by_settings:
            if _recipe(scenario) == _recipe(self._base):  # a fault here is no variant's
                scenario = copy.copy(scenario)
                scenario._origin = self._base._origin
            facts = load_problem(scenario)
            if isinstance(facts.problem.loss, Linear):  # other models start from the seed
                facts = self._by_content.setdefault((key[0], facts.problem.data.digest), facts)
            self._by_settings[key] = facts
        return self._by_settings[key]

    def prepare(self, scenario: Scenario) -> Prepared:
        """Without the rows that were passed in Python, which would travel with every task."""
        data = scenario._settings.data
        held = [role for role in ("source", "test") if in_memory(getattr(data, role))]
        light = Scenario(scenario, {f"data.{role}": "in-memory" for role in held})
        light._tables = {}  # the other variants' tables may hold such rows too
        return prepare(light, self.facts(scenario))


def _recipe(scenario: Scenario) -> Hashable:
    settings = scenario._settings
    return as_key(settings_tables([settings.data, settings.split, settings.model]))


def as_key(node: Any) -> Hashable:
    """Plain values count by what they are; arrays, frames and users' objects by identity."""
    if isinstance(node, dict):
        return tuple((key, as_key(value)) for key, value in node.items())
    if isinstance(node, list | tuple):
        return tuple(map(as_key, node))
    return node if node is None or isinstance(node, str | int | float) else ("object", id(node))
