"""L-SVRG and ELVIRA (Condat and Richtárik, MURANA, Algorithms 5 and 6, Theorems 10 and 11).

    g = ∇f(y) + (1/N) Σ (∇F_m(x) − ∇F_m(y));   x = prox(x − γg);   with chance p, y = the old x

This is MURANA with U = a coin: on heads, every client sends its exact difference. ELVIRA then steps
along the full gradient that it has just paid for. Both converge linearly to the optimum. A client
holds ∇F_m(y) in place of y, so a round costs N + pM gradients where the paper counts 2N + pM.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fedvr._scenario.section import Section
from fedvr.methods.analysis import MURANA
from fedvr.methods.base import Plan, Setup
from fedvr.methods.gains import Variance
from fedvr.methods.murana import Balance, Chance, Template
from fedvr.methods.sampled import ANY_SAMPLING
from fedvr.methods.server import Server

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts


class Coin(Section):
    p: Chance | None = None
    """The chance of a pass over all clients. Default: participants / clients."""


class Anchored(Template):
    """Shifts that are the gradients at one point y, from a start-up pass on."""

    schedules = ("sync",)
    needs_replies = True
    _samplings = ANY_SAMPLING
    _takes_batch = False
    _start_up = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.learner = setup.plain
        self.chance = getattr(setup.options, "p", None) or setup.asked / setup.clients


class LooplessSvrg(Anchored):
    """Minibatch SVRG with a coin in place of its outer loop."""

    _source = f"{MURANA}, Theorem 10"

    class Options(Coin, Balance):
        pass


class Elvira(LooplessSvrg):
    """L-SVRG that steps along each full gradient."""

    _source = f"{MURANA}, Theorem 11"

    def _pass(self, server: Server) -> Plan:
        return Plan(np.arange(self.client_count), known={"pass": True})

    def _gains(self, facts: "Facts") -> Variance:
        sampled, tails = super()._gains(facts), 1 - (self.chance or 0)
        return replace(sampled, gain=tails * sampled.gain, offset=tails * sampled.offset)
