"""From a scenario to a job: data, problem, devices, compressors, method and step size."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fedvr._errors import InputError, explained
from fedvr._names import find, suggest
from fedvr._running.checks import check_compressor, check_schedule, check_targets, lyapunov_bound
from fedvr._scenario.scenario import Scenario, settings_tables
from fedvr._scenario.schema import Settings
from fedvr._scenario.section import Section
from fedvr._scenario.validation import validate
from fedvr.compressors.base import Operator
from fedvr.compressors.composition import compose
from fedvr.compressors.mixed import Mixed
from fedvr.compressors.registry import audited, build
from fedvr.data.loading import load
from fedvr.engine.delays import Delays, Durations, default_deadline, durations, expected_delays
from fedvr.engine.fleet import Fleet, build_fleet
from fedvr.engine.job import Job
from fedvr.methods.base import Method, Setup
from fedvr.methods.registry import METHODS, find_method
from fedvr.methods.supervision import supervised
from fedvr.problems.build import build_problem, task_of
from fedvr.problems.facts import Facts
from fedvr.problems.problem import Problem
from fedvr.results.arrivals import read_arrivals


@dataclass(frozen=True)
class Prepared:
    scenario: Scenario
    job: Job
    facts: Facts
    method_name: str
    delays: Delays
    times: Durations
    undelayed_stepsize: float | None
    """The theorem's step size, if the scenario asked for it or for a multiple."""


def load_problem(scenario: Scenario) -> Facts:
    """The data and the loss. Scenarios that agree on them and on the seed can share the result."""
    settings = scenario._settings
    with scenario._blamed():
        find_method(settings.method.name)  # a wrong name should not wait for a large file
        model, seed = settings.model, settings.seed
        data = load(
            settings.data, settings.split, seed=seed, task=task_of(model), intercept=model.intercept
        )
        return Facts(build_problem(model, data, seed))


def prepare(
    scenario: Scenario, facts: Facts | None = None, stepsize: float | None = None
) -> Prepared:
    """Check everything and write nothing. A resumed run passes the step size that it had."""
    facts = facts or load_problem(scenario)
    with scenario._blamed(), explained():
        return _prepare(scenario, facts, stepsize)


def _prepare(scenario: Scenario, facts: Facts, stepsize: float | None) -> Prepared:
    settings, problem = scenario._settings, facts.problem
    name, kind = find_method(settings.method.name)
    built_in = METHODS.get(name) is kind
    kind = kind if built_in else supervised(kind)
    options = _options(name, kind, settings)
    schedule = settings.schedule.filled(problem.clients)
    settings = settings.model_copy(update={"schedule": schedule})
    check_schedule(name, kind, settings, problem.clients)
    names = problem.data.client_names
    fleet = build_fleet(settings.devices, settings.events, problem.clients, names, settings.seed)
    setup = _setup(name, kind, options, settings, problem, fleet)

    draft = kind(setup)
    fleet.devices["least_rows"] = draft._least_rows(problem.sizes)
    times = _durations(draft, fleet, settings)
    if schedule.mode == "deadline" and schedule.deadline is None:
        schedule = schedule.model_copy(update={"deadline": default_deadline(times)})
    insist = schedule.mode == "sync" and kind.needs_replies
    expected = expected_delays(fleet, schedule, times, insist)
    method = kind(replace(setup, participants=expected.replies))
    check_targets(settings, facts)

    theory = None
    if stepsize is not None or settings.method.multiple is None:
        method.stepsize = stepsize or float(settings.method.stepsize)
    else:
        theory = method.default_stepsize(facts)
        if theory is None:
            raise InputError(f"{name} has no default step size; give method.stepsize as a number")
        safe = method._under_delay(theory, expected.lag, facts) if expected.lag else theory
        method.stepsize = float(settings.method.multiple * safe)
    method.prepare(facts)

    spelt = {"name": name} if built_in else {}
    own = {**dict.fromkeys(settings.method.model_extra or {}), **settings_tables(options), **spelt}
    filled = {"schedule": schedule, "method": settings.method.model_copy(update=own)}
    replay = read_arrivals(schedule.replay) if schedule.replay else None
    guarantee = lyapunov_bound(name, method, facts) if settings.record.lyapunov else None
    settings = settings.model_copy(update=filled)
    job = Job(settings, problem, method, fleet, facts.optimum, guarantee, replay)
    return Prepared(scenario, job, facts, name, expected, times, theory)


def _options(name: str, kind: type[Method], settings: Settings) -> Section:
    given = settings.method.model_extra or {}
    known = [*type(settings.method).model_fields, *kind.Options.model_fields]
    for key in given:
        if not find(key, known):
            raise InputError(f"method.{key} is not a key of {name}; {suggest(key, known)}")
    return validate(kind.Options, given, None, "method")


def _setup(
    name: str, kind: type[Method], options: Any, settings: Settings, problem: Problem, fleet: Fleet
) -> Setup:
    wire, schedule, chosen = settings.wire, settings.schedule, settings.method
    asked = schedule.participants or problem.clients

    def operator(spec: Any, key: str, dim: int = problem.dim) -> Operator:
        return build(spec, dim=dim, clients=problem.clients, float_bits=wire.float, key=key)

    def on_wire(built: Operator) -> Operator:
        return audited(built) if wire.audit else built

    def checked(spec: Any, key: str, accepts: Any) -> Operator:
        built = operator(spec, key)
        check_compressor(name, kind, accepts, built, key, theory=chosen.multiple is not None)
        return built

    def uplink(spec: Any, key: str) -> Operator:
        built = checked(spec, key, kind.uplink_accepts)
        if sketch := kind._sketch(options, problem.dim, asked):
            first = operator(sketch, key)
            built = first if built.is_identity else compose(first, partial(operator, spec, key))
        return on_wire(built)

    uplinks = [uplink(chosen.uplink, "method.uplink")]
    choice = np.zeros(len(fleet.settings), np.int64)
    for number, group in enumerate(fleet.settings):
        if group.uplink is not None:
            choice[number] = len(uplinks)
            uplinks.append(uplink(group.uplink, f"devices[{number}].uplink"))
    if choice.any():
        used, choice = np.unique(choice[fleet.devices["group"]], return_inverse=True)
        uplinks = [Mixed([uplinks[number] for number in used], choice)]
    return Setup(
        dim=problem.dim,
        clients=problem.clients,
        participants=asked,
        asked=asked,
        mode=schedule.mode,
        sampling=schedule.sampling,
        batch=chosen.batch or 0,
        seed=settings.seed,
        uplink=uplinks[0],
        downlink=on_wire(checked(chosen.downlink, "method.downlink", kind.downlink_accepts)),
        plain=on_wire(operator("none", "wire")),
        prox=problem.prox,
        options=options,
    )


def _durations(method: Method, fleet: Fleet, settings: Settings) -> Durations:
    uplink, downlink = method.uplink, method.downlink
    by_client = getattr(uplink, "typical_bits_of_clients", None)
    bits_down = downlink.typical_bits
    if not downlink.is_identity and settings.wire.downlink == "catch-up":
        step = settings.schedule.buffer if settings.schedule.mode == "async" else None
        missed = max(1, method.client_count / (step or method.participants))
        bits_down = min(missed * bits_down, 64 * method.dim)
    rows = fleet.devices["least_rows"] * method._passes()
    return durations(fleet, rows, by_client() if by_client else uplink.typical_bits, bits_down)
