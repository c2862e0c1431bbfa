"""The benchmarks' peers solve the problem that fedvr solves."""

import importlib

import numpy as np
import pytest
from scipy.sparse import csr_array

import fedvr


def test_the_peers_reach_fedvrs_model(repository, monkeypatch):
    monkeypatch.syspath_prepend(repository)
    loops = importlib.import_module("benchmarks.loops")
    rng = np.random.default_rng(0)
    rows, signs = rng.normal(size=(60, 8)), rng.choice([-1.0, 1.0], 60)
    scenario = {"data": {"source": (rows, signs)}, "model": {"l2": 1}, "stop": {"distance": 1e-13}}
    expected = pytest.approx(fedvr.run(scenario).model, abs=1e-6)
    shared = {"l2": 1.0, "stepsize": 0.02, "rounds": 2000}
    sparse = csr_array(rows)
    assert loops.diana_pp(sparse, signs, clients=6, participants=3, kept=4, **shared)[0] == expected
    assert loops.saga(rows, signs, **shared)[0] == expected
