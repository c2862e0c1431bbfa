"""DAve-RPG (Mishchenko, Iutzeler, Malick and Amini), with one local step a task.

    client m:  x_m = z − γ∇F_m(z), at the z that it was given
    server:    z = prox((1/M) Σ x_m), over every client's latest x_m
    γ = 2/(L + μ)

It converges linearly to the optimum, and the step size does not depend on the delays.

A client sends only the change in its gradient, and the server adds the change in z itself. If the
rounded z came back inside x_m, any step shorter than its rounding error would be lost.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from fedvr._arrays import Array, Floats
from fedvr.compressors.message import Message
from fedvr.methods.base import Method, Plan
from fedvr.methods.baselines.wire import remembered
from fedvr.methods.clients import Clients
from fedvr.methods.gains import smoothness
from fedvr.methods.server import Inbox, Server

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts


class DaveRpg(Method):
    """Asynchronous averaging of every client's latest step, for any delays."""

    uplink_accepts = downlink_accepts = "none"
    has_prox = True
    _source = "Mishchenko, Iutzeler, Malick and Amini, DAve-RPG; γ = 2/(L + μ)"
    _exact = True
    _instead = "diana-pp"

    def default_stepsize(self, facts: "Facts") -> float:
        largest, convexity = smoothness(self, facts), facts.client_strong_convexity
        # 2/L is the edge of stability, and only μ > 0 with exact gradients keeps the step off it.
        return 2 / (largest + convexity) if convexity and not self._setup.batch else 1 / largest

    def server_state(self, x: Floats) -> dict[str, Any]:
        return {"mean": x.copy()}

    def client_state(self, x: Floats, count: int) -> dict[str, Array]:
        return {"gradient": np.zeros((count, self.dim)), "given": np.tile(x, (count, 1))}

    def plan(self, server: Server) -> Plan:
        return Plan(known={"given": server.x})  # for `remembered` alone; gradients do not see it

    def propose(self, clients: Clients) -> tuple[Message, Message]:
        moved = remembered(clients.told["given"] - clients.get("given"))
        return clients.compress_gradient(self.uplink, minus="gradient"), moved

    def commit(self, clients: Clients, *messages: Message) -> None:
        clients.add("gradient", messages[0])
        clients.add("given", messages[1])

    def step(self, server: Server, inbox: Inbox) -> None:
        change = inbox.sum(1) - self.stepsize * inbox.sum(0)
        server.state.mean = server.state.mean + change / self.client_count
        server.move(self.prox(server.state.mean, self.stepsize))

    def _under_delay(self, stepsize: float, lag: float, facts: "Facts") -> float:
        return stepsize
