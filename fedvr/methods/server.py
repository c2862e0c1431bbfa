"""The server and its inbox, as a method's `plan` and `step` see them."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from fedvr._arrays import Floats, Ints
from fedvr._random import Draws, fold, generator, purpose
from fedvr.compressors.base import Operator
from fedvr.compressors.message import Message

_NOBODY = np.zeros(1, dtype=np.int64)


class Server:
    """The shared model and the method's own state."""

    x: Floats
    """The model that clients work on. Change it through `move` only."""
    round: int
    """Steps taken so far."""
    state: SimpleNamespace
    """What `Method.server_state` returned, as attributes."""

    def __init__(self, x: Floats, state: dict[str, Any], downlink: Operator, seed: int) -> None:
        self.x = x
        self.round = 0
        self.state = SimpleNamespace(**state)
        self._downlink = downlink
        self._seed = seed
        self._key = fold(purpose("server"), seed)
        self._exchange = 0  # counts uncounted exchanges too
        self._update_bits = 0  # of all compressed updates so far
        self._reply: dict[str, Floats] = {}

    def move(self, target: Floats) -> None:
        """Go to `target`, or with a downlink compressor R by R(target − x) / (1 + ω_R)."""
        downlink = self._downlink
        if downlink.is_identity:
            self.x = target
            return
        update = downlink.compress((target - self.x)[None], self._draws("downlink"))
        self.x = self.x.copy()
        update.add_to(self.x[None], _NOBODY, 1 / (1 + downlink.omega) if downlink.unbiased else 1)
        self._update_bits += int(update.bits[0])

    def reply(self, **vectors: Floats) -> None:
        """In `sync`: send vectors back to this round's clients, for their `commit`."""
        self._reply = vectors

    def generator(self, name: str, offset: int = 0) -> np.random.Generator:
        """Randomness for one purpose: the same throughout an exchange, and fresh in the next."""
        return generator(self._seed, name, self._exchange + offset)

    def _draws(self, name: str) -> Draws:
        """Like `generator`, as one row of keyed draws; much cheaper to make."""
        key = fold(self._key, self._exchange)
        return Draws(np.array([key]), _NOBODY, key, purpose(name))


class Inbox:
    """The messages that were accepted for one step, in a fixed order."""

    __slots__ = ("_decay", "clients", "count", "messages", "plan", "ranks", "staleness")

    def __init__(
        self,
        messages: tuple[Message, ...],
        clients: Ints,
        ranks: Ints,
        staleness: Ints,
        plan: Any,
        decay: float,
    ) -> None:
        self.messages = messages
        """What `propose` returned, with a row for each sender; empty if nobody was asked."""
        self.clients = clients
        self.ranks = ranks
        self.staleness = staleness
        """For each message, the steps taken since its model was sent out."""
        self.plan = plan
        self.count = len(clients)
        self._decay = decay

    def sum(self, part: int = 0) -> Floats | float:
        """The plain sum of the messages; `part` picks among several that `propose` returned."""
        return self.messages[part].sum() if self.count else 0.0

    def mean(self, part: int = 0) -> Floats | float:
        """The estimate of the mean over all clients, with sampling and staleness weights."""
        weights = self.weights
        if weights is None or not self.count:
            return self.sum(part) / max(1, self.count)
        return self.messages[part].sum(weights)

    @property
    def weights(self) -> Floats | None:
        """Each message's weight in `mean`; None if all are 1/count."""
        if self.plan.weights is not None:
            return self.plan.weights[self.ranks]
        if self._decay and self.count:
            return (1.0 + self.staleness) ** -self._decay / self.count
        return None
