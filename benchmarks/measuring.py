"""Timing runs through the public API, and ratios with their spread."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fedvr

Tables = dict[str, Any]
NO_EVALUATION = {"record.every": 10**9}


@dataclass(frozen=True)
class Figure:
    measure: str
    values: list[float]
    target: float
    higher_is_better: bool = False
    unit: str = "×"
    detail: str = ""

    def cells(self) -> list[str]:
        middle = statistics.median(self.values)
        met = middle >= self.target if self.higher_is_better else middle <= self.target
        spread = f" ({_short(min(self.values))} to {_short(max(self.values))})"
        return [
            self.measure,
            f"{'≥' if self.higher_is_better else '≤'} {_short(self.target)}{self.unit}",
            f"{_short(middle)}{self.unit}{spread * (len(self.values) > 1)}",
            "met" if met else "**missed**",
            self.detail,
        ]


def _short(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def shown(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{_short(seconds * 1e6)} µs"
    return f"{_short(seconds * 1e3)} ms" if seconds < 1 else f"{_short(seconds)} s"


def ratio(
    measure: str,
    above: Callable[[], float],
    below: Callable[[], float],
    target: float,
    *,
    higher_is_better: bool = False,
    repeats: int = 5,
) -> Figure:
    """Two times, taken in turn so that a change in the machine's load meets both."""
    pairs = [(above(), below()) for _ in range(repeats)]
    detail = " / ".join(shown(statistics.median(side)) for side in zip(*pairs, strict=True))
    return Figure(measure, [a / b for a, b in pairs], target, higher_is_better, detail=detail)


def round_seconds(scenario: Tables, rounds: int, **options: Any) -> float:
    """The time of a round without evaluation: a long run less a short one, so without start-up."""
    short = max(2, rounds // 10)
    seconds = [
        fedvr.run(scenario, overrides=NO_EVALUATION | {"stop.rounds": count}, **options).summary[
            "loop_seconds"
        ]
        for count in (short, short + rounds)
    ]
    return (seconds[1] - seconds[0]) / rounds


def in_own_process(scenario: Tables) -> dict[str, float]:
    """One run's summary, with its whole time in `seconds` and its memory in `peak_bytes`.

    `resting_bytes` is the process before that run: the interpreter, libraries and kernels.
    """
    with tempfile.TemporaryDirectory() as cache:  # so that it solves for its reference optimum
        printed = subprocess.check_output(
            [sys.executable, "-m", "benchmarks.one_run", json.dumps(scenario)],
            cwd=Path(__file__).parents[1],
            env=os.environ | {"FEDVR_CACHE": cache},
        )
    return dict(json.loads(printed))
