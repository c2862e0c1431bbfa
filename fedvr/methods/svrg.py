"""SVRG (Gorbunov, Hanzely and Richtárik, A unified theory of SGD, Algorithm 9 and Corollary A.9).

    an epoch:  a pass at y;  m times  x = prox(x − γ(∇f(y) + (1/N) Σ (∇F_m(x) − ∇F_m(y))))
               then x = y = the mean of these m iterates

An epoch shrinks D_f(y, x*) by the factor (1/μ + 2(m + 1)γ²𝓛) / (mγ(1 − 2γ𝓛)), which is about 1/2
for γ = 1/(10𝓛) and m = 5/(γμ). The printed corollary drops a 2 and so has twice this factor.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fedvr._arrays import Array, Floats
from fedvr._scenario.quantities import Count
from fedvr._scenario.section import Section
from fedvr.methods.analysis import UNIFIED, Analysis, bregman, squared_distance
from fedvr.methods.guarantee import Guarantee
from fedvr.methods.loopless import Anchored
from fedvr.methods.sampled import Traffic
from fedvr.methods.server import Inbox, Server

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts


class Svrg(Anchored):
    """Epochs of corrected steps, each after a pass over all clients."""

    downlink_accepts = "none"
    _source = f"{UNIFIED}, Corollary A.9"
    _instead = "l-svrg"

    class Options(Section):
        epoch: Count | None = None
        """m, the steps between two passes. Default: 5/(γμ), which the bound needs, and without
        strong convexity 2·clients/participants."""
        average: bool = True
        """Start an epoch from the mean of the last one's iterates, or else from its last one."""

    def default_stepsize(self, facts: "Facts") -> float:
        return 0.1 / self._variance(facts).expected_smoothness(facts)

    def prepare(self, facts: "Facts") -> None:
        self.chance = 0.0
        super().prepare(facts)
        pace = self.stepsize * facts.strong_convexity
        steps = 5 / pace if pace else 2 * self.client_count / self._setup.asked
        self.epoch = self.options.epoch or math.ceil(min(steps, 2**53))

    def server_state(self, x: Floats) -> dict[str, Any]:
        return super().server_state(x) | {"anchor": x.copy(), "total": np.zeros(self.dim)}

    def step(self, server: Server, inbox: Inbox) -> None:
        super().step(server, inbox)
        if not inbox.plan.counted:
            return
        state = server.state
        state.total += server.x
        if (server.round + 1) % self.epoch == 0:
            if self.options.average:
                server.move(state.total / self.epoch)
            state.anchor, state.total, state.reset = server.x.copy(), np.zeros(self.dim), True

    def _analysis(self, facts: "Facts") -> Analysis:
        expected = self._variance(facts).expected_smoothness(facts)
        length, steps, convexity = self.stepsize, self.epoch, facts.strong_convexity
        limit = 1 / (4 * expected)
        if not convexity or length >= limit:
            return Analysis(self._source, limit * (1 - 1e-8), 0.0)
        factor = 1 / convexity + 2 * (steps + 1) * length**2 * expected
        factor /= steps * length * (1 - 2 * length * expected)
        broken = [] if self.options.average else ["The theorem restarts from an epoch's mean."]
        if factor >= 1:
            broken.append(f"An epoch of {steps:,} steps is too short for the theorem's rate.")
        contraction = -math.expm1(math.log(factor) / steps)
        return Analysis(self._source, limit, contraction, broken=tuple(broken))

    def _guarantee(self, facts: "Facts") -> Guarantee | None:
        guarantee = super()._guarantee(facts)
        return guarantee and replace(guarantee, period=self.epoch)

    def _lyapunov(self, server: Server, state: dict[str, Array], facts: "Facts") -> float:
        """(2/μ)·D_f(y, x*). Within the epoch it bounds the mean of |x − x*|² too."""
        if not facts.strong_convexity:
            return squared_distance(server.x, facts)
        return 2 / facts.strong_convexity * bregman(server.state.anchor, facts)

    def _traffic(self) -> list[Traffic]:
        sample, whole = super()._traffic()
        return [sample, whole._replace(share=1 / self.epoch)]
