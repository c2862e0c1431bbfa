"""ISGD (Mishchenko, Hanzely and Richtárik, Algorithm 3 and Theorem 4).

    x = x − γ (1/n) Σ (g_i)_U

The blocks are not rescaled by 1/τ. At a fixed step it reaches a neighbourhood of the optimum.
"""

from typing import TYPE_CHECKING

from fedvr.compressors.message import Message
from fedvr.methods.blocks import BlockMethod
from fedvr.methods.clients import Clients
from fedvr.methods.gains import smoothness
from fedvr.methods.server import Inbox, Server

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts


class Isgd(BlockMethod):
    """Independent blocks of stochastic gradients."""

    def default_stepsize(self, facts: "Facts") -> float:
        spread = self.tau * self.uplink.omega  # 1 − τ, and more if the blocks are compressed too
        return 1 / (2 * smoothness(self, facts) * (self.tau + 2 * spread / self.participants))

    def propose(self, clients: Clients) -> Message:
        return clients.compress_gradient(self.uplink)

    def step(self, server: Server, inbox: Inbox) -> None:
        length = self.stepsize * self.tau  # undoes the compressor's 1/τ
        server.move(self.prox(server.x - length * inbox.mean(), length))

    def _reach(self) -> float:
        return self.tau * super()._reach()
