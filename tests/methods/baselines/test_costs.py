"""Bits and simulated time, worked out by hand for 8 clients of 30 rows and 11 weights."""

import numpy as np
import pytest

VECTOR = 32 * 11
COMPUTE_ONLY = [{"per_row": "1 ms", "up": "unlimited", "down": "unlimited"}]


@pytest.mark.parametrize(
    ("name", "method", "participants", "up", "down"),
    [
        ("agd", {}, 8, 8 * VECTOR, 8 * VECTOR),
        ("fedavg", {}, 3, 3 * VECTOR, 3 * VECTOR),
        ("fedprox", {"uplink": "natural"}, 3, 3 * 9 * 11, 3 * VECTOR),
        ("fedbuff", {"uplink": "rand-k:2"}, 3, 3 * 64, 3 * VECTOR),
        ("fedasync", {"uplink": "rand-k:2"}, 3, 3 * 64, 3 * VECTOR),
        ("scaffold", {}, 3, 3 * VECTOR, 3 * 2 * VECTOR),
        ("scaffnew", {}, 8, 8 * VECTOR, 8 * VECTOR),
        ("ef21", {"uplink": "top-k:2"}, 3, 3 * 2 * (32 + 4), 3 * VECTOR),
        ("tamuna", {}, 8, 2 * VECTOR, 8 * VECTOR),
        ("tamuna", {"senders": 3}, 5, 3 * VECTOR, 5 * 2 * VECTOR),
        ("locodl", {"uplink": "rand-k:2"}, 8, 8 * 64, 8 * VECTOR),
        ("dave-rpg", {}, 3, 3 * VECTOR, 3 * VECTOR),
    ],
    ids=str,
)
def test_bits_of_a_round(run, name, method, participants, up, down):
    tables = {"schedule": {"participants": participants}, "wire": {"audit": True}}
    summary = run(name, method, rounds=4, **tables).summary
    assert (summary["bits_up"], summary["bits_down"]) == (4 * up, 4 * down)


def test_ef21p_diana_sends_only_compressed_updates(run):
    summary = run("ef21p-diana", {"uplink": "rand-k:2", "downlink": "top-k:3"}, rounds=4).summary
    # The first round starts from the model that everyone has.
    assert (summary["bits_up"], summary["bits_down"]) == (4 * 8 * 64, 3 * 8 * 3 * (32 + 4))


@pytest.mark.parametrize(
    ("method", "participants", "ordinary", "chance"),
    [
        ({"uplink": "rand-k:2"}, 8, (8 * 64, 8 * VECTOR, 240), 2 / 11),
        ({"uplink": "perm-k"}, 8, (VECTOR, 8 * VECTOR, 240), 1 / 8),
        ({"uplink": "rand-k:5"}, 3, (3 * 160, 3 * 2 * VECTOR, 3 * 2 * 30), 5 / 11 * 3 / 8),
        ({"uplink": "rand-k:5", "batch": 5}, 8, (8 * 160, 8 * VECTOR, 8 * 2 * 5), 5 / 35),
    ],
    ids=str,
)
def test_marina_has_full_and_ordinary_rounds(run, method, participants, ordinary, chance):
    tables = {"schedule": {"participants": participants}, "record": {"every": 1}}
    metrics = run("marina", method, rounds=600, **tables).metrics
    costs = np.diff([metrics[key] for key in ("bits_up", "bits_down", "row_gradients")]).T
    full = (costs == (8 * VECTOR, 8 * VECTOR, 240)).all(axis=1)
    assert full[0]
    assert (costs[~full] == ordinary).all()
    assert abs(full.mean() - chance) < 4 * np.sqrt(chance / 600)


@pytest.mark.parametrize("name", ["fedavg", "fedprox", "scaffold", "fedbuff", "fedasync"])
@pytest.mark.parametrize(("batch", "rows"), [(None, 30), (4, 4)])
def test_local_steps_take_simulated_time(run, name, batch, rows):
    result = run(name, {"local_steps": 7, "batch": batch}, devices=COMPUTE_ONLY, rounds=3)
    assert result.summary["sim_seconds"] == pytest.approx(3 * 7 * rows * 1e-3)


def test_the_default_deadline_allows_for_local_steps(run):
    tables = {"schedule": {"mode": "deadline"}, "devices": COMPUTE_ONLY}
    result = run("fedavg", {"local_steps": 7}, rounds=1, **tables)
    assert result.scenario["schedule"]["deadline"] == "0.42 s"


@pytest.mark.parametrize(
    ("name", "method", "chance"),
    [
        ("scaffnew", {}, 0.2),  # √(γμ), with γ = 4 and μ = 0.01
        ("scaffnew", {"local_steps": 2.5}, 0.4),
        ("tamuna", {}, 0.4),  # √(γμ·8/2)
        ("locodl", {}, 0.02**0.5),
    ],
    ids=str,
)
def test_a_round_takes_a_geometric_number_of_steps(run, name, method, chance):
    tables = {"devices": COMPUTE_ONLY, "record": {"every": 1}, "rounds": 500}
    seconds = run(name, method | {"stepsize": 4}, **tables).metrics["sim_seconds"]
    steps = np.diff(seconds) / 0.03
    np.testing.assert_allclose(steps, steps.round())
    assert abs(steps.mean() * chance - 1) < 4 / np.sqrt(500)
    assert abs((steps.round() == 1).mean() - chance) < 4 * np.sqrt(chance / 500)
