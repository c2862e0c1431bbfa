"""Try the default step size under delays over a grid: `python -m benchmarks.delays`."""

import itertools
from collections import Counter

import fedvr

GRID = {
    "problem": [
        ("logistic", 0.02),
        ("logistic", 0.002),
        ("least-squares", 0.08),
        ("least-squares", 0.008),
    ],
    "slow": [2, 10, 18],
    "factor": [3, 10, 30],
    "links": [("none", "none"), ("rand-k:25%", "none"), ("natural", "rand-k:50%")],
    "schedule": [(20, 2), (20, 10), (8, 1)],
}


def reaches(cell: dict, stepsize: str | float, rounds: int) -> dict:
    (loss, l2), (uplink, downlink) = cell["problem"], cell["links"]
    device = {"jitter": 0.25, "up": "unlimited", "down": "unlimited"}
    scenario = {
        "data": {"source": "sklearn:digits", "normalize": "rows", "threshold": 4},
        "split": {"kind": "sorted", "clients": 20},
        "model": {"loss": loss, "l2": l2},
        "method": {"uplink": uplink, "downlink": downlink, "stepsize": stepsize},
        "schedule": dict(zip(("concurrency", "buffer"), cell["schedule"], strict=True)),
        "devices": [
            device | {"ids": f"0-{cell['slow'] - 1}", "per_row": f"{cell['factor']} ms"},
            device | {"per_row": "1 ms"},
        ],
        "stop": {"distance": 1e-8, "rounds": rounds},
    }
    if stepsize == "synchronous":
        waiting = {"schedule.participants": cell["schedule"][1], "method.stepsize": "theory"}
        first = fedvr.run(scenario, overrides=waiting | {"stop.rounds": 1})
        scenario["method"]["stepsize"] = first.summary["stepsize"]
    return fedvr.run(scenario, overrides={"schedule.mode": "async"}).summary


if __name__ == "__main__":
    reached: Counter[str] = Counter()
    cells = [dict(zip(GRID, values, strict=True)) for values in itertools.product(*GRID.values())]
    for cell in cells:
        default = reaches(cell, "theory", 1_000_000)
        reached["default"] += default["status"] == "reached"
        if default["status"] != "reached":
            print("missed:", cell, default["status"], default["distance"], flush=True)
        # A larger step gets twice the rounds that the default needed.
        for other in ("2x", "synchronous"):
            reached[other] += reaches(cell, other, 2 * default["rounds"])["status"] == "reached"
    for name, count in reached.items():
        print(f"{name} step: {count} of {len(cells)} cells reached distance 1e-8")
