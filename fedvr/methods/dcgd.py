"""Distributed compressed gradient descent: DIANA without its shifts.

    x = prox(x − γ (1/N) Σ C(∇F_m(x)))

The clients' gradients do not vanish at the optimum, and so neither does the noise of compressing
and sampling them: it reaches a neighbourhood that grows with γ and with their heterogeneity. The
step size is 1/A of Theorem 4.1 in Gorbunov, Hanzely and Richtárik's unified theory.
"""

from typing import TYPE_CHECKING

from fedvr.methods.analysis import UNIFIED
from fedvr.methods.gains import gains, smoothness
from fedvr.methods.sgd import Memoryless

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts


class Dcgd(Memoryless):
    """Compressed gradients with no shifts; it stalls on heterogeneous data."""

    _source = f"{UNIFIED}, Theorem 4.1"

    def default_stepsize(self, facts: "Facts") -> float:
        return 1 / (smoothness(self, facts) * (1 + 2 * gains(self)[0]))
