"""Distributed compressed gradient descent: DIANA without its shifts.

    x = prox(x − γ (1/N) Σ C(∇F_m(x)))

The clients' gradients do not vanish at the optimum, and so neither does the noise of compressing
and sampling them: it reaches a neighbourhood that grows with γ and with their heterogeneity. The
step size is 1/A of Theorem 4.1 in Gorbunov, Hanzely and Richtárik's unified theory.
"""

from typing import TYPE_CHECKING

from fedvr.compressors.message import Message
from fedvr.methods.base import Method
from fedvr.methods.clients import Clients
from fedvr.methods.gains import gains, smoothness
from fedvr.methods.server import Inbox, Server

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts


class Dcgd(Method):
    """Compressed gradients with no shifts; it stalls on heterogeneous data."""

    def default_stepsize(self, facts: "Facts") -> float:
        return 1 / (smoothness(self, facts) * (1 + 2 * gains(self)[0]))

    def propose(self, clients: Clients) -> Message:
        return clients.compress_gradient(self.uplink)

    def step(self, server: Server, inbox: Inbox) -> None:
        server.move(self.prox(server.x - self.stepsize * inbox.mean(), self.stepsize))
