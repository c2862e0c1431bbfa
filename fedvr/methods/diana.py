"""DIANA with partial participation (Condat and Richtárik, MURANA, Algorithm 3 and Theorem 6).

    client m in Ω:  c_m = C(∇F_m(x) − h_m);   h_m += c_m / (1+ω)
    server:         g = h + (1/N) Σ c_m;      h += (1/M) Σ c_m / (1+ω)
                    x += R(prox(x − γg) − x) / (1+ω_R)

This is MURANA with U = C. It converges linearly to the optimum, however different the clients are,
and with local minibatches to a neighbourhood. The printed algorithm leaves out the sampling
operator's factor M/N; this is the method that the theorem is about.
"""

from typing import Any

from fedvr._arrays import Array, Floats
from fedvr.compressors.message import Message
from fedvr.methods.analysis import MURANA
from fedvr.methods.base import Method
from fedvr.methods.clients import Clients
from fedvr.methods.murana import Balance, Template
from fedvr.methods.sampled import ANY_SAMPLING
from fedvr.methods.server import Inbox, Server


class DianaPP(Template):
    """Compressed gradient differences from a sample of the clients."""

    _source = f"{MURANA}, Theorem 6"
    _samplings = ANY_SAMPLING

    class Options(Balance):
        pass


class Diana(DianaPP):
    """DIANA-PP with every client in every round."""

    needs_everyone = True
    _source = f"{MURANA}, Theorem 5"
    _samplings = ("nice",)
    _instead = "diana-pp"


class GradientDescent(Template):
    """Proximal gradient descent: every client sends its whole gradient."""

    schedules = ("sync",)
    uplink_accepts = "none"
    needs_everyone = needs_replies = True
    _source = f"{MURANA}, Theorem 3 with identity operators"
    _instead = "dcgd"

    # With C = U = Id the shifts cancel out of the step, so none are stored.
    def server_state(self, x: Floats) -> dict[str, Any]:
        return {}

    def client_state(self, x: Floats, count: int) -> dict[str, Array]:
        return {}

    def propose(self, clients: Clients) -> Message:
        return clients.compress_gradient(self.uplink)

    def step(self, server: Server, inbox: Inbox) -> None:
        server.move(self.prox(server.x - self.stepsize * inbox.mean(), self.stepsize))

    _lyapunov = Method._lyapunov
