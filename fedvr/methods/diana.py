"""DIANA with partial participation (Condat and Richtárik, MURANA, Algorithm 3 and Theorem 6).

    client m in Ω:  c_m = C(∇F_m(x) − h_m);   h_m += c_m / (1+ω)
    server:         g = h + (1/N) Σ c_m;      h += (1/M) Σ c_m / (1+ω)
                    x += R(prox(x − γg) − x) / (1+ω_R)

It converges linearly to the optimum, however different the clients are. The printed algorithm
leaves out the sampling operator's factor M/N; this is the method that the theorem is about.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from fedvr._arrays import Array, Floats
from fedvr.compressors.message import Message
from fedvr.methods.base import Method
from fedvr.methods.clients import Clients
from fedvr.methods.gains import B, gains, smoothness
from fedvr.methods.server import Inbox, Server

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts


class DianaPP(Method):
    """Compressed gradient differences from a sample of the clients."""

    def default_stepsize(self, facts: "Facts") -> float:
        average, offset = gains(self)
        return 1 / (
            smoothness(self, facts) * (max(1 - (1 + B) * offset, 0) + (1 + B) ** 2 * average)
        )

    def prepare(self, facts: "Facts") -> None:
        self.shift_rate = 1 / (1 + self.uplink.omega) if self.uplink.unbiased else 1.0

    def server_state(self, x: Floats) -> dict[str, Any]:
        return {"shift": np.zeros(self.dim)}

    def client_state(self, x: Floats, count: int) -> dict[str, Array]:
        return {"shift": np.zeros((count, self.dim))}

    def propose(self, clients: Clients) -> Message:
        return clients.compress_gradient(self.uplink, minus="shift")

    def commit(self, clients: Clients, *messages: Message) -> None:
        clients.add("shift", messages[0], self.shift_rate)

    def step(self, server: Server, inbox: Inbox) -> None:
        gradient = server.state.shift + inbox.mean()
        server.state.shift += self.shift_rate / self.client_count * inbox.sum()
        server.move(self.prox(server.x - self.stepsize * gradient, self.stepsize))


class Diana(DianaPP):
    """DIANA-PP with every client in every round."""

    needs_everyone = True
    _instead = "diana-pp"


class GradientDescent(Method):
    """Proximal gradient descent: every client sends its whole gradient."""

    schedules = ("sync",)
    uplink_accepts = "none"
    needs_everyone = needs_replies = True
    _instead = "dcgd"

    def default_stepsize(self, facts: "Facts") -> float:
        return 1 / smoothness(self, facts)

    def propose(self, clients: Clients) -> Message:
        return clients.compress_gradient(self.uplink)

    def step(self, server: Server, inbox: Inbox) -> None:
        server.move(self.prox(server.x - self.stepsize * inbox.mean(), self.stepsize))
