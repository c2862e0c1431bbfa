"""A loss of your own: the squared hinge of a linear support-vector machine.

In a scenario:

    [model]
    loss = "own_loss.py:SquaredHinge"
    l2 = 0.01
"""

import numpy as np
from numpy.typing import NDArray

import fedvr


class SquaredHinge(fedvr.Loss):
    """max(0, 1 − y·aᵀx)², with y = ±1. The rows may be dense or sparse."""

    task = "binary"
    convex = True

    def value(self, x: NDArray, rows: NDArray, labels: NDArray) -> NDArray:
        signs = 2 * labels - 1
        return np.maximum(0, 1 - signs * (rows @ x)) ** 2

    def gradient(self, x: NDArray, rows: NDArray, labels: NDArray) -> NDArray:
        signs = 2 * labels - 1
        shortfall = np.maximum(0, 1 - signs * (rows @ x))
        return -2 * (rows.T @ (signs * shortfall)) / len(labels)

    def predict(self, x: NDArray, rows: NDArray) -> NDArray:
        return rows @ x > 0

    def smoothness(self, rows: NDArray) -> float:
        return 2 * (rows * rows).sum() / rows.shape[0]
