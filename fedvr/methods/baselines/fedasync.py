"""FedAsync (Xie, Koyejo and Gupta).

    client m:  y = x;   K times  y −= γ(∇F_m(y) + λ(y − x));   send C(y − x)
    server:    for each message in turn,  a = α / √(1 + staleness);   x = (1 − a)x + a·y

Staleness counts mixings, so it grows by one with each message of a step. The model keeps moving
about the optimum of an objective in which quick clients count for more than slow ones.
"""

from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import Field

from fedvr._arrays import Floats
from fedvr._scenario.quantities import Share
from fedvr._scenario.section import Section
from fedvr.compressors.message import Message
from fedvr.methods.base import Method
from fedvr.methods.baselines.local_steps import Proximal, StepCount, descend
from fedvr.methods.baselines.wire import remembered
from fedvr.methods.clients import Clients
from fedvr.methods.gains import smoothness
from fedvr.methods.server import Inbox, Server

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts


class FedAsync(Method):
    """Mixes each client's model into the server's as it arrives."""

    _source = "Xie, Koyejo and Gupta, FedAsync; the step size is a heuristic, 1/(K(L + λ)) or less"
    _exact = False
    _staleness_weight = 0.5

    class Options(Section):
        local_steps: StepCount = 5
        """K, the gradient steps in a task."""
        mixing: Annotated[Share, Field(gt=0)] = 0.6
        """α, the weight of a client's model that is not stale."""
        proximal: Proximal = 0.005
        """λ, FedAsync's ρ: each client adds λ/2·|y − x|² to its loss."""

    def default_stepsize(self, facts: "Facts") -> float:
        options = self.options
        noise = 1 + 2 * options.mixing * self.uplink.omega
        return 1 / (options.local_steps * (smoothness(self, facts) + options.proximal) * noise)

    def propose(self, clients: Clients) -> tuple[Message, Message]:
        def direction(gradient: Floats, point: Floats) -> Floats:
            return gradient + self.options.proximal * (point - clients.x)

        way = descend(clients, clients.x, self.options.local_steps, self.stepsize, direction)
        starts = np.tile(clients.x, (len(clients), 1))
        return self.uplink.compress(way, clients.draws), remembered(starts)

    def step(self, server: Server, inbox: Inbox) -> None:
        count = inbox.count
        order = turns = np.arange(count)
        if self._setup.mode != "async":
            # The last message weighs most, and a round's own order would always favour one client.
            order = server._draws("mixing").uniform(count)[0].argsort(kind="stable")
        staleness = inbox.staleness[order] * count + turns
        shares = self.options.mixing * (1.0 + staleness) ** -inbox._decay
        # What is left, after all mixings, of the model before each one.
        left = np.append(np.cumprod(1 - shares[::-1])[::-1], 1.0)
        weights = np.empty(count)
        weights[order] = shares * left[1:]
        ways, starts = inbox.messages
        server.move(left[0] * server.x + starts.sum(weights) + ways.sum(weights))

    def _under_delay(self, stepsize: float, lag: float, facts: "Facts") -> float:
        # The model stays an average of clients' models, however old: delays cannot blow it up.
        return stepsize

    def _passes(self) -> float:
        return self.options.local_steps
