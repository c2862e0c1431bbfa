"""SEGA and N-SEGA (Gorbunov, Hanzely and Richtárik, A unified theory of SGD, Algorithms 7 and 8).

    g = h + d·e_i(∂_i f(x) − h_i);   h_i = ∂_i f(x);   x = prox(x − γg)

This is MURANA with U = C = one random coordinate, the same on every client. With γ = 1/(6dL) SEGA
converges linearly to the optimum, and N-SEGA, whose partial derivatives are noisy, to within
σ²/(Lμ) of it.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fedvr._arrays import Array
from fedvr.compressors.message import Message
from fedvr.methods.analysis import UNIFIED, Analysis, Unified, squared_distance
from fedvr.methods.clients import Clients
from fedvr.methods.gains import Variance
from fedvr.methods.murana import Template
from fedvr.methods.saga import Noise, noisy_difference
from fedvr.methods.server import Server

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts


class Sega(Template):
    """One partial derivative a round, and a shift that learns the rest."""

    schedules = ("sync",)
    uplink_accepts = "none"
    needs_everyone = needs_replies = True
    _source = f"{UNIFIED}, Corollary A.7"
    _takes_batch = False
    _instead = "isega"

    @classmethod
    def _sketch(cls, options: Any, dim: int, participants: int) -> str:
        return "rand-k:1"

    def default_stepsize(self, facts: "Facts") -> float:
        return self._constants(facts).stepsize

    def propose(self, clients: Clients) -> Message:
        clients.draws = clients.draws.common()
        return clients.compress_gradient(self.uplink, minus="shift")

    def _gains(self, facts: "Facts") -> Variance:
        return Variance(self.uplink.omega, 0.0)  # equal errors do not average out

    def _constants(self, facts: "Facts") -> Unified:
        d, smoothness = self.dim, facts.smoothness
        return Unified(A=2 * d * smoothness, B=2 * d, rho=1 / d, C=smoothness / d, M=4 * d**2)

    def _analysis(self, facts: "Facts") -> Analysis:
        return self._constants(facts).analysis(self, facts)

    def _lyapunov(self, server: Server, state: dict[str, Array], facts: "Facts") -> float:
        error = np.square(server.state.shift - facts.optimal_gradients.mean(axis=0)).sum()
        return squared_distance(server.x, facts) + float(self._analysis(facts).weight * error)


class NoisySega(Sega):
    """SEGA with noise in every partial derivative."""

    _source = f"{UNIFIED}, Corollary A.8"
    _exact = False

    class Options(Noise):
        pass

    def propose(self, clients: Clients) -> Message:
        draws = clients.draws.common()  # the noise is that of f's oracle, whatever the split
        return self.uplink.compress(noisy_difference(clients, draws, self.options.noise), draws)

    def _constants(self, facts: "Facts") -> Unified:
        d, noise = self.dim, self.options.noise
        return replace(super()._constants(facts), D1=2 * d * noise, D2=noise / d)
