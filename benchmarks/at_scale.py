"""Large problems: a million clients, a million weights, heavy rounds on Ray, and growth."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measuring import Figure, Tables, in_own_process, ratio, round_seconds, shown


def synthetic(clients: int, rows: int, features: int, participants: int, rounds: int) -> Tables:
    data = {"source": "synthetic:classification", "rows": rows, "features": features}
    return {
        "data": data | {"normalize": "rows"},
        "split": {"clients": clients},
        "model": {"l2": 0.01},
        "method": {"uplink": "rand-k:10%"},
        "schedule": {"participants": participants},
        "devices": [{"preset": "mobile"}],
        "stop": {"rounds": rounds},
    }


def million_clients(folder: Path) -> Iterator[Figure]:
    rows, rounds = 2, 40_000  # so many rounds that nearly every client's shift is in use
    for mode in ("sync", "async"):

        def run(clients: int, mode: str = mode) -> dict[str, float]:
            scenario = synthetic(clients, rows * clients, 100, 100, rounds)
            scenario["schedule"]["mode"] = mode
            return in_own_process(scenario | {"record": {"every": rounds}})

        pairs = [(run(10**6), run(10**4)) for _ in range(2)]
        large, small = pairs[0]
        name, needed = f"1,000,000 clients, {mode}", 8 * 100 * 10**6 * (rows + 1)
        setups = [one["seconds"] - one["loop_seconds"] for one, _ in pairs]
        yield Figure(f"{name}: set-up and results", setups, 60, unit=" s")
        yield Figure(
            f"{name}: peak memory / data and shifts",
            [one["peak_bytes"] / needed for one, _ in pairs],
            2,
            detail=f"{large['peak_bytes'] / 1e9:.2f} GB / {needed / 1e9:.2f} GB",
        )
        yield Figure(
            f"{name}: a round / one with 10,000",
            [one["loop_seconds"] / other["loop_seconds"] for one, other in pairs],
            2,
            detail=" / ".join(shown(one["loop_seconds"] / rounds) for one in (large, small)),
        )


def news20(folder: Path) -> Iterator[Figure]:
    scenario = {
        "data": {"source": str(folder / "news20.bz2"), "normalize": "rows"},
        "split": {"kind": "iid", "clients": 100},
        "model": {"loss": "softmax", "l2": 0.001},
        "method": {"uplink": "rand-k:1%", "downlink": "rand-k:1%"},
        "schedule": {"participants": 10},
        "stop": {"rounds": 200},
    }
    runs = [in_own_process(scenario) for _ in range(2)]
    yield Figure(
        "news20 softmax, rand-k 1% both ways: peak memory",
        [run["peak_bytes"] / 1e9 for run in runs],
        4,
        unit=" GB",
        detail=f"{runs[0]['weights']:,} weights, {shown(runs[0]['loop_seconds'] / 200)} a round",
    )


def heavy_rounds(folder: Path) -> Iterator[Figure]:
    scenario = synthetic(40, 60_000, 200, 40, 1)
    scenario["data"]["source"] = "synthetic:multiclass"
    scenario["model"]["reference"], scenario["method"]["stepsize"] = False, 1.0
    yield ratio(
        "Ray with two actors / in-process with two threads, heavy rounds",
        partial(round_seconds, scenario, 100, actors=2),
        partial(round_seconds, scenario, 100),
        1.3,
        repeats=3,
    )


def growth(folder: Path) -> Iterator[Figure]:
    """Whole runs, with constants, reference optimum and evaluation."""
    sizes = {"rows": 100_000, "features": 100, "rounds": 1000}

    def run(**changed: int) -> tuple[float, float]:
        one = in_own_process(synthetic(clients=1000, participants=100, **sizes | changed))
        return one["seconds"], one["peak_bytes"] - one["resting_bytes"]

    bases = [run(), run()]
    for name, size in sizes.items():
        pairs = [(run(**{name: 10 * size}), base) for base in bases]
        for place, what in enumerate(("time", "memory")):
            values = [large[place] / base[place] for large, base in pairs]
            yield Figure(f"ten times the {name}: {what}", values, 12)
