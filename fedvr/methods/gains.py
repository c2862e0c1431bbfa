"""The constants that step sizes are made of (Condat and Richtárik, MURANA, section 2)."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fedvr.methods.base import Method

if TYPE_CHECKING:
    from fedvr.problems.facts import Facts

B = math.sqrt(5) - 1


def gains(method: Method) -> tuple[float, float]:
    """ω_av and ζ of the uplink compressor under N-nice sampling (Proposition 2)."""
    clients, chosen, uplink = method.client_count, method.participants, method.uplink
    if chosen == clients and method._setup.mode == "sync":
        return uplink.average_gain(clients), uplink.offset(clients)
    offset = (clients - chosen) / (chosen * (clients - 1)) if clients > 1 else 0.0
    return uplink.omega / clients + offset * (1 + uplink.omega), offset


def smoothness(method: Method, facts: "Facts") -> float:
    """L: the largest constant of any F_m, or with minibatches the largest expected smoothness."""
    if not method._setup.batch:
        return facts.largest_smoothness
    rows = facts.problem.sizes
    batch = np.minimum(rows, method._setup.batch)
    single = (rows - batch) / (batch * np.maximum(rows - 1, 1))
    return float(np.max((1 - single) * facts.client_smoothness + single * facts.row_smoothness))
