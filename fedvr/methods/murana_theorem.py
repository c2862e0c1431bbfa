"""Theorem 3 of MURANA (Condat and Richtárik). With a = max(1 − (1+b)ζ, 0):

    γ = 2(1 − η) / (L(a + (1+b)²ω_av)) for an η in (0, 1); the default step size has η = 1/2
    Ψ = |x − x*|² + (b² + b)γ²ω_av (ρ/λ) mean|h_m − ∇F_m(x*)|²
    E[Ψ₊] ≤ (1 − min(2γημρ, λ(1 − 1/b²))) Ψ

The proof is carried further in two ways. Under importance sampling each client has its own ω_av, L
and λ. A local minibatch adds its variance to each operator's input, and so a noise floor.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from fedvr._arrays import Floats
from fedvr.methods.analysis import Analysis, downlink_share
from fedvr.methods.base import Method
from fedvr.methods.gains import Variance, batch_gain, local_smoothness

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts


def stepsize(variance: Variance, b: float, facts: "Facts") -> float:
    return 1 / float(np.max(local_smoothness(variance.batch, facts) * _factor(variance, b)))


def analysis(
    method: Method, variance: Variance, learning: Floats | float, b: float, facts: "Facts"
) -> Analysis:
    """`learning` is λ: the share of its way to the gradient that a shift goes, on average."""
    length, share, theorem = method.stepsize, downlink_share(method), method._source
    factor, noise = _factor(variance, b), 0.0
    constants = factor * facts.client_smoothness
    if variance.batch:
        # A minibatch's variance is at most twice that at x*, plus twice that of the change since.
        carried = variance.of_noise(method.client_count) + (b**2 + b) * variance.gain
        rows = 2 * carried * batch_gain(variance.batch, facts)
        constants = (factor - rows).clip(0) * facts.client_smoothness + rows * facts.row_smoothness
        at_optimum = math.nan if facts.optimum is None else np.mean(rows * facts.row_noise)
        noise = share * length**2 * float(at_optimum)
        theorem += ", extended to local minibatches"
    if np.ndim(variance.gain):
        theorem += ", with a gain for each client"
    limit = 2 / float(constants.max())
    contraction = 2 * length * (1 - length / limit) * facts.strong_convexity * share
    if np.any(variance.gain):
        contraction = min(contraction, float(np.min(learning)) * (1 - b**-2))
    weight = (b**2 + b) * length**2 * variance.gain * share / learning
    return Analysis(theorem, limit * (1 - 1e-8), contraction, noise, weight)  # η > 0 is strict


def _factor(variance: Variance, b: float) -> Floats | float:
    return max(1 - (1 + b) * variance.offset, 0) + (1 + b) ** 2 * variance.gain
