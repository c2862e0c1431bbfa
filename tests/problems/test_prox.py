import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fedvr.problems.prox import Prox


def test_an_inactive_prox_returns_its_argument():
    v = np.ones(3)
    assert Prox()(v, 1.0) is v
    assert not Prox().active


def test_threshold_then_projection():
    assert_allclose(Prox(l1=2, radius=1)(np.array([4.0, -5.0, 0.5]), 0.5), [0.6, -0.8, 0])


@pytest.mark.parametrize(("l1", "radius"), [(0.7, None), (0, 1.5), (0.7, 1.5), (0.7, 100)])
def test_no_feasible_point_nearby_is_better(l1, radius):
    random, prox = np.random.default_rng(0), Prox(l1, radius)
    v = random.normal(size=6) * 2
    best = prox(v, 0.5)
    others = Prox(0, radius)(best + 1e-3 * random.normal(size=(2000, 6)), 1)
    costs = [0.5 * prox.value(x) + np.square(x - v).sum() / 2 for x in (best, *others)]
    assert np.argmin(costs) == 0


def test_rows_are_treated_one_by_one():
    models, prox = np.random.default_rng(0).normal(size=(4, 300)), Prox(0.1, 16)
    assert_array_equal(prox(models, 1), [prox(x, 1) for x in models])
