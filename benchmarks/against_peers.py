"""Round times on a9a, against a SciPy loop, a NumPy loop and Flower."""

import json
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

import fedvr
from benchmarks import loops
from benchmarks.loops import Floats
from benchmarks.measuring import NO_EVALUATION, Figure, Tables, ratio, round_seconds, shown

L2, KEPT = 0.001, 12
MOBILE = [{"preset": "mobile"}]


@cache
def a9a(folder: Path) -> tuple[csr_array, Floats]:
    from sklearn.datasets import load_svmlight_file
    from sklearn.preprocessing import normalize

    rows, signs = load_svmlight_file(str(folder / "a9a"), n_features=123)
    return csr_array(normalize(rows)), signs


def workload(folder: Path, clients: int, participants: int, **tables: Any) -> Tables:
    return {
        "data": {"source": a9a(folder)},
        "split": {"kind": "iid", "clients": clients},
        "model": {"loss": "logistic", "l2": L2},
        "method": {"name": "diana-pp", "uplink": f"rand-k:{KEPT}"},
        "schedule": {"participants": participants},
    } | tables


def _reference(scenario: Tables, rounds: int) -> dict[str, Any]:
    return fedvr.run(scenario, overrides=NO_EVALUATION | {"stop.rounds": rounds}).summary


def _check_progress(peer: str, x: Floats, folder: Path, ours: dict[str, Any]) -> None:
    """After as many rounds at the same step, a peer's gap must be within a factor 2 of ours."""
    rows, signs = a9a(folder)
    objective = np.logaddexp(0, -signs * (rows @ x)).mean() + L2 / 2 * x @ x
    gap = objective - ours["optimal_objective"]
    if not 0.5 < gap / ours["gap"] < 2:
        raise SystemExit(f"{peer} does not converge like fedvr: gap {gap} against {ours['gap']}")


def scipy_loop(folder: Path) -> Iterator[Figure]:
    for clients, participants, target in [(100, 10, 2.5), (1000, 100, 12), (10_000, 1000, 30)]:
        scenario = workload(folder, clients, participants)
        ours = _reference(scenario, 150)
        settings = {"clients": clients, "participants": participants, "kept": KEPT, "l2": L2}
        peer = partial(loops.diana_pp, *a9a(folder), **settings, stepsize=ours["stepsize"])
        _check_progress("the SciPy loop", peer(rounds=150)[0], folder, ours)
        yield ratio(
            f"SciPy loop / fedvr, {clients:,} clients, {participants:,} a round",
            lambda peer=peer, n=participants: peer(rounds=20_000 // n)[1],
            partial(round_seconds, scenario, 1500),
            target,
            higher_is_better=True,
        )


def flower(folder: Path) -> Iterator[Figure]:
    scenario, rounds = workload(folder, 1000, 100), 32
    ours, (rows, signs) = _reference(scenario, rounds), a9a(folder)
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "rows.npz")
        np.savez(path, data=rows.data, indices=rows.indices, indptr=rows.indptr, signs=signs)
        settings = {"path": str(path), "dim": 123, "clients": 1000, "participants": 100}
        settings |= {"kept": KEPT, "l2": L2, "stepsize": ours["stepsize"], "rounds": rounds}
        python, script = root / ".venv-flower/bin/python", root / "benchmarks/flower/simulate.py"
        ran = subprocess.run([python, script, json.dumps(settings)], capture_output=True, text=True)
        if not Path(scratch, "flower.npz").exists():
            raise SystemExit(f"the Flower app failed:\n{ran.stderr[-3000:]}")
        with np.load(Path(scratch, "flower.npz")) as saved:
            _check_progress("the Flower app", saved["x"], folder, ours)
            theirs = float(np.median(saved["seconds"][2:]))
    for where, options, target in [("in-process", {}, 2500), ("on two actors", {"actors": 2}, 150)]:
        times = [round_seconds(scenario, 3000, **options) for _ in range(3)]
        yield Figure(
            f"Flower / fedvr {where}, 1,000 clients, 100 a round",
            [theirs / seconds for seconds in times],
            target,
            higher_is_better=True,
            detail=f"{shown(theirs)} / {shown(statistics.median(times))}",
        )


def one_client(folder: Path) -> Iterator[Figure]:
    rows, signs = a9a(folder)
    saga = workload(folder, len(signs), 1, method={"name": "saga"})
    ours = _reference(saga, 100_000)
    peer = partial(loops.saga, rows.toarray(), signs, l2=L2, stepsize=ours["stepsize"])
    _check_progress("the NumPy loop", peer(rounds=100_000)[0], folder, ours)
    schedule = {"mode": "async", "concurrency": 10, "buffer": 1}
    racing = saga | {"method": {"name": "diana-pp"}, "schedule": schedule, "devices": MOBILE}
    for name, scenario in [("SAGA", saga), ("asynchronous DIANA-PP, buffer 1", racing)]:
        yield ratio(
            f"{name} / NumPy SAGA loop, a row a client",
            partial(round_seconds, scenario, 50_000),
            lambda: peer(rounds=55_000)[1],
            4,
        )


def asynchrony(folder: Path) -> Iterator[Figure]:
    waiting = workload(folder, 1000, 100, devices=MOBILE)
    racing = waiting | {"schedule": {"mode": "async", "concurrency": 500, "buffer": 100}}
    yield ratio(
        "asynchronous, buffer 100 / synchronous, 100 a round",
        partial(round_seconds, racing, 2000),
        partial(round_seconds, waiting, 2000),
        3,
    )


def recording(folder: Path) -> Iterator[Figure]:
    def seconds(overrides: Tables) -> float:
        start = time.perf_counter()
        fedvr.run(scenario, overrides=overrides)
        return time.perf_counter() - start

    scenario = workload(folder, 1000, 100)
    for name, stop in [("distance 10⁻¹⁰", {"distance": 1e-10}), ("gap 10⁻¹⁰", {"gap": 1e-10})]:
        rounds = fedvr.run(scenario, overrides={"stop": stop}).summary["rounds"]
        bare = NO_EVALUATION | {"stop.rounds": rounds}
        shares = [100 - 100 * seconds(bare) / seconds({"stop": stop}) for _ in range(15)]
        measure = f"default evaluation and recording, share of a run to {name}"
        yield Figure(measure, shares, 15, unit="%", detail=f"{rounds:,} rounds")
