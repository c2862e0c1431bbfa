"""ISEGA (Mishchenko, Hanzely and Richtárik, Algorithm 4 and Theorem 7).

    client i:  g_i = h_i + (1/τ)(∇f_i(x) − h_i)_U;   h_i += (∇f_i(x) − h_i)_U
    server:    x = prox(x − γ (1/n) Σ g_i)

This is DIANA with the blocks as its compressor, ω = 1/τ − 1. The server keeps the mean shift, so
only the sampled blocks travel. It converges linearly to the optimum.
"""

from typing import TYPE_CHECKING

from fedvr.methods.blocks import BlockMethod
from fedvr.methods.diana import DianaPP
from fedvr.methods.gains import smoothness

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts


class Isega(BlockMethod, DianaPP):
    """Independent blocks of gradient differences."""

    def default_stepsize(self, facts: "Facts") -> float:
        if self.participants < self.client_count or not self.downlink.is_identity:
            return super().default_stepsize(facts)  # beyond Theorem 7, but not DIANA-PP's
        tau, n = 1 / (1 + self.uplink.omega), self.client_count
        largest, convexity = smoothness(self, facts), facts.strong_convexity
        return 1 / max(4 * largest * (1 + 1 / (n * tau)), convexity / tau + 4 * largest / (n * tau))
