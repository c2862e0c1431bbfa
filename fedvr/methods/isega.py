"""ISEGA (Mishchenko, Hanzely and Richtárik, Algorithm 4 and Theorem 7).

    client i:  g_i = h_i + (1/τ)(∇f_i(x) − h_i)_U;   h_i += (∇f_i(x) − h_i)_U
    server:    x = prox(x − γ (1/n) Σ g_i)

This is MURANA with U = C = the blocks, ω = 1/τ − 1. The server keeps the mean shift, so only the
sampled blocks travel. It converges linearly to the optimum. Where Theorem 7 does not reach (partial
participation, a compressed downlink), DIANA-PP's theorem does.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

from fedvr.methods.analysis import BLOCKS, MURANA, Analysis
from fedvr.methods.blocks import BlockMethod
from fedvr.methods.gains import smoothness
from fedvr.methods.murana import Template
from fedvr.methods.sampled import ANY_SAMPLING

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts


class Isega(BlockMethod, Template):
    """Independent blocks of gradient differences."""

    _source = f"{BLOCKS}, Theorem 7"
    _samplings = ANY_SAMPLING

    def default_stepsize(self, facts: "Facts") -> float:
        if not self._as_published:
            return super().default_stepsize(facts)
        tau, n = 1 / (1 + self.uplink.omega), self.client_count
        largest, convexity = smoothness(self, facts), facts.strong_convexity
        return 1 / max(4 * largest * (1 + 1 / (n * tau)), convexity / tau + 4 * largest / (n * tau))

    @property
    def _as_published(self) -> bool:
        everyone = self._nice and self.participants == self.client_count
        return everyone and self.downlink.is_identity and self.uplink.unbiased

    def _analysis(self, facts: "Facts") -> Analysis:
        if self._as_published and self.uplink.independent and not self._setup.batch:
            limit, length = self.default_stepsize(facts), self.stepsize
            if length <= limit:
                weight = length / (2 * facts.largest_smoothness * self.shift_rate)
                return Analysis(self._source, limit, length * facts.strong_convexity, 0.0, weight)
        analysis = super()._analysis(facts)
        theorem = analysis.theorem.replace(self._source, f"{MURANA}, Theorem 6")
        return replace(analysis, theorem=theorem)
