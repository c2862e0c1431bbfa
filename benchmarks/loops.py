"""The peers that a researcher would write: DIANA-PP in SciPy, and SAGA in NumPy.

Like fedvr here, they draw their clients afresh in every round. Unlike it, they keep no clock and
count no bits. Each returns its model and its seconds a round.
"""

import time

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import expit

Floats = NDArray[np.float64]


def diana_pp(
    rows: csr_array,
    signs: Floats,
    *,
    clients: int,
    participants: int,
    kept: int,
    l2: float,
    stepsize: float,
    rounds: int,
) -> tuple[Floats, float]:
    rng = np.random.default_rng(0)
    count, dim = rows.shape
    parts = np.array_split(rng.permutation(count), clients)
    # Slicing and transposing are done once, outside the loop.
    shards = [(rows[part], rows[part].T.tocsr(), signs[part]) for part in parts]
    x, mean_shift, shifts = np.zeros(dim), np.zeros(dim), np.zeros((clients, dim))
    start = time.perf_counter()
    for _ in range(rounds):
        total = np.zeros(dim)
        for client in rng.choice(clients, participants, replace=False):
            own, transposed, labels = shards[client]
            slopes = -labels * expit(-labels * (own @ x))
            gradient = transposed @ slopes * (clients / count) + l2 * x
            index = rng.choice(dim, kept, replace=False)
            sent = (gradient[index] - shifts[client, index]).astype(np.float32)
            shifts[client, index] += sent
            total[index] += sent
        x -= stepsize * (mean_shift + total * (dim / kept / participants))
        mean_shift += total / clients
    return x, (time.perf_counter() - start) / rounds


def saga(
    rows: Floats, signs: Floats, *, l2: float, stepsize: float, rounds: int
) -> tuple[Floats, float]:
    rng = np.random.default_rng(0)
    count, dim = rows.shape
    x, mean, table = np.zeros(dim), np.zeros(dim), np.zeros((count, dim))
    start = time.perf_counter()
    for _ in range(rounds):
        i = rng.integers(count)
        gradient = -signs[i] * expit(-signs[i] * (rows[i] @ x)) * rows[i] + l2 * x
        change = gradient - table[i]
        x -= stepsize * (mean + change)
        mean += change / count
        table[i] = gradient
    return x, (time.perf_counter() - start) / rounds
