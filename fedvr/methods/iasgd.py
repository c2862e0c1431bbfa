"""IASGD (Mishchenko, Hanzely and Richtárik, Algorithm 6 and Theorem 6).

    g = (1/(nτ)) Σ (g_i)_U at x;   y = x − γg;   v = (1 − q)v + qx − γg/(ρq);   x = (qv + y)/(1 + q)

The paper leaves its sequences to another; these have γ = 1/(ρL) and q = √(γμ/ρ). If the estimate
has strong growth, E|g|² ≤ ρ|∇f|² + σ², then Φ = f(y) − f* + (μ/2)|v − x*|² shrinks by 1 − q a step,
down to σ²/(ρ√(Lμ)). The paper finds ρ by a grid search. Smoothness alone gives

    E|g|² ≤ |∇f|² + 4V(f(x) − f*) + σ²,   with f(x) − f* ≤ max(1, qL/μ)·Φ,

and the default ρ is the least for which this costs at most half of q. That is safe, but keeps the
acceleration only if V is small. Without strong convexity q = 2/(t + 2), and nothing is promised.
"""

import math
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from fedvr._arrays import Array, Floats
from fedvr.compressors.message import Message
from fedvr.methods.analysis import BLOCKS, Analysis, bregman, squared_distance
from fedvr.methods.blocks import BlockMethod, Blocks
from fedvr.methods.clients import Clients
from fedvr.methods.server import Inbox, Server

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts


class Iasgd(BlockMethod):
    """ISGD with Nesterov's acceleration."""

    schedules = ("sync",)
    downlink_accepts = "none"
    has_prox = False
    _source = f"{BLOCKS}, Theorem 6"
    _exact = False
    _instead = "isgd"

    class Options(Blocks):
        rho: Annotated[float, Field(ge=1)] | None = None
        """ρ, the constant of strong growth. A smaller one is faster, and may diverge. Default: the
        least that the problem's smoothness proves safe."""

    def default_stepsize(self, facts: "Facts") -> float:
        return 1 / (self._growth(facts) * facts.smoothness)

    def prepare(self, facts: "Facts") -> None:
        super().prepare(facts)
        self.rho = self._growth(facts)
        self.momentum = min(math.sqrt(self.stepsize * facts.strong_convexity / self.rho), 1.0)

    def server_state(self, x: Floats) -> dict[str, Any]:
        return {"y": x.copy(), "v": x.copy()}

    def propose(self, clients: Clients) -> Message:
        return clients.compress_gradient(self.uplink)

    def step(self, server: Server, inbox: Inbox) -> None:
        state, x, q, step = server.state, server.x, self.momentum, self.stepsize * inbox.mean()
        state.y = x - step
        if q:
            state.v = (1 - q) * state.v + q * x - step / (self.rho * q)
            server.move((q * state.v + state.y) / (1 + q))
        else:
            state.v = state.v - step * (server.round + 2) / (2 * self.rho)
            server.move(state.y + 2 / (server.round + 3) * (state.v - state.y))

    def model(self, server: Server) -> Floats:
        return server.state.y

    def _growth(self, facts: "Facts") -> float:
        if self.options.rho is not None:
            return self.options.rho
        variance, convexity = self._variance(facts), facts.strong_convexity
        if not facts.known or not convexity:
            return 1 + float(np.max(variance.gain))  # Lemma 1, if all clients are alike
        ratio = variance.smoothness(facts) / convexity
        halving = max(8 * ratio * math.sqrt(convexity / facts.smoothness), math.sqrt(8 * ratio))
        return max(min(halving, 1 + 2 * ratio), 1.0)

    def _analysis(self, facts: "Facts") -> Analysis:
        variance, convexity, q = self._variance(facts), facts.strong_convexity, self.momentum
        limit, length = 1 / (self.rho * facts.smoothness), self.stepsize / self.rho
        if not convexity:
            return Analysis(self._source, limit, 0.0)
        noise = 2 / convexity * length * 2 * variance.at_optimum(facts)
        excess = max(4 * variance.smoothness(facts) - 2 * convexity * (self.rho - 1), 0.0)
        drift = length * excess * max(1, q * facts.smoothness / convexity)
        if drift < q:
            return Analysis(self._source, limit, q - drift, noise)
        unproven = (
            f"Strong growth with ρ = {self.rho:.4g} is assumed; smoothness does not prove it."
        )
        return Analysis(self._source, limit, q, noise, broken=(unproven,))

    def _lyapunov(self, server: Server, state: dict[str, Array], facts: "Facts") -> float:
        """2Φ/μ."""
        y, v, convexity = server.state.y, server.state.v, facts.strong_convexity
        if not convexity:
            return squared_distance(y, facts)
        return 2 / convexity * bregman(y, facts) + squared_distance(v, facts)
