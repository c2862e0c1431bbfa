"""What the papers' methods share: a sample of clients in each round, and a theorem."""

import math
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from fedvr._arrays import Floats
from fedvr._errors import InputError
from fedvr.methods import assumptions
from fedvr.methods.analysis import Analysis
from fedvr.methods.base import ORDINARY, Method, Plan, Setup
from fedvr.methods.gains import Variance
from fedvr.methods.guarantee import Guarantee
from fedvr.methods.sampling import Independent, Nice, Replacement, Sampling, importance
from fedvr.methods.server import Server

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts

ANY_SAMPLING: tuple[str, ...] = ("nice", "independent", "replacement", "importance")


class Traffic(NamedTuple):
    """One kind of exchange, for estimates of a run's cost."""

    share: float
    """How often it happens, per round."""
    clients: float
    bits_up: float
    """Of one client, on average."""


class Sampled(Method):
    """Subclasses write `_analysis`, or `_guarantee` if their rate is not linear."""

    has_prox = True
    _takes_batch: ClassVar[bool] = True
    _start_up = False
    """Whether the run begins with a pass in which every client sends a whole gradient."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if setup.batch and not self._takes_batch:
            raise InputError(
                f"method.batch is {setup.batch}, but this method takes no local minibatch; remove "
                'the key, or use a method that does, such as "sgd", "saga" or "diana"'
            )
        self._nice = setup.sampling == "nice"
        self._chances: Floats | None = None

    def prepare(self, facts: "Facts") -> None:
        asked = Nice(self.client_count, self._setup.asked)
        self.sampling = asked if self._nice else self._sampling(facts)

    def plan(self, server: Server) -> Plan:
        return ORDINARY if self._nice else Plan(*self.sampling.draw(server))

    def _sampling(self, facts: "Facts") -> Sampling:
        """As theorems see it: an N-nice sample has as many clients as are expected to reply."""
        setup = self._setup
        if setup.sampling == "nice":
            return Nice(setup.clients, setup.participants)
        if setup.sampling == "replacement":
            return Replacement(setup.clients, setup.asked)
        return Independent(setup.clients, setup.asked, self._importance(facts))

    def _importance(self, facts: "Facts") -> Floats | None:
        if self._setup.sampling != "importance":
            return None
        if not facts.known:
            raise InputError(
                'schedule.sampling is "importance", which needs smoothness constants, but the loss '
                f'"{facts.problem.loss.name}" has none; use "independent"'
            )
        if self._chances is None:
            self._chances = importance(facts.client_smoothness, self._setup.asked)
        return self._chances

    def _variance(self, facts: "Facts") -> Variance:
        """Of sampling composed with the uplink compressor (MURANA, Proposition 2)."""
        sampling, uplink, clients = self._sampling(facts), self.uplink, self.client_count
        batch = self._setup.batch
        if not uplink.unbiased:  # no theorem applies, but constants must stay finite
            return Variance(sampling.gain, sampling.offset, batch)
        if not np.any(sampling.gain):
            return Variance(uplink.average_gain(clients), uplink.offset(clients), batch)
        added = uplink.omega * sampling.second_moment / clients
        return Variance(sampling.gain + added, sampling.offset, batch)

    def _analysis(self, facts: "Facts") -> Analysis:
        raise NotImplementedError

    def _guarantee(self, facts: "Facts") -> Guarantee | None:
        if not facts.known:
            return None
        analysis = self._analysis(facts)
        void = self._void(facts, analysis.limit)
        broken = (*void, *analysis.broken, *self._doubts())
        start = self._first_lyapunov(facts)
        if void or analysis.contraction <= 0:
            return Guarantee(analysis.theorem, 1.0, start, 0.0, broken)
        share = min(float(analysis.contraction), 1.0)
        return Guarantee(analysis.theorem, 1 - share, start, float(analysis.noise / share), broken)

    def _void(self, facts: "Facts", limit: float) -> list[str]:
        """Broken assumptions that leave no rate to show."""
        biased = assumptions.of_compressors(self)
        too_long = [] if biased else assumptions.of_stepsize(self.stepsize, limit)
        return [*assumptions.of_convexity(facts), *biased, *too_long]

    def _doubts(self) -> list[str]:
        """Broken assumptions under which the rate is still a guide."""
        partial = self.participants < self.client_count or not self._nice
        dependent = [assumptions.DEPENDENT] if partial and not self.uplink.independent else []
        return [*dependent, *assumptions.of_schedule(self)]

    def _first_lyapunov(self, facts: "Facts") -> float:
        if facts.optimum is None:
            return math.nan
        x = facts.problem.start
        server = Server(x, self.server_state(x), self.downlink, self._setup.seed)
        return self._lyapunov(server, self.client_state(x, self.client_count), facts)

    def _traffic(self) -> list[Traffic]:
        drawn = self.client_count * float(np.mean(self.sampling.inclusion))
        return [Traffic(1.0, drawn, self.uplink.typical_bits)]
