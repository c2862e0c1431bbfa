"""examples/own_method.py, by both routes."""

import re
import runpy

import numpy as np
import pytest

METHOD = {"uplink": "rand-k:3", "momentum": 0.4}
TABLES = {"schedule": {"participants": 4}, "devices": [{"loss": 0.2}]}


@pytest.fixture(scope="module")
def example(repository):
    return repository / "examples" / "own_method.py"


def test_it_runs_from_its_file_and_as_a_class(run, example):
    named = run(f"{example}:MomentumDiana", METHOD, **TABLES)
    passed = run(runpy.run_path(str(example))["MomentumDiana"], METHOD, **TABLES)
    assert named.status == passed.status == "reached"
    assert np.array_equal(named.model, passed.model)
    assert named.scenario["method"]["momentum"] == 0.4
    assert named.summary["bits_up"] == named.summary["tasks"] * 3 * 32


def test_without_momentum_it_is_diana(run, example):
    method = {"uplink": "rand-k:3", "stepsize": 1.0}
    own = run(f"{example}:MomentumDiana", method | {"momentum": 0}, rounds=20, **TABLES)
    np.testing.assert_allclose(own.model, run("diana-pp", method, rounds=20, **TABLES).model)


def test_it_is_short_and_uses_public_names_only(example):
    text = example.read_text()
    assert len(text.splitlines()) < 40
    assert not re.search(r"\._|from fedvr", text)
