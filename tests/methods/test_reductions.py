"""Two routes to one answer: special cases, and the papers' algorithm boxes in plain NumPy."""

import numpy as np
import pytest

import fedvr

EXACT = {"wire.float": 64, "method.stepsize": 0.5, "stop.rounds": 25}
EVERYONE = {"schedule.participants": 8}


@pytest.fixture
def run(tiny):
    return lambda name, changes=None: fedvr.run(tiny(name, EXACT | (changes or {})))


@pytest.fixture
def gradients(tiny_facts):
    return lambda x: tiny_facts.problem.shard().gradients(np.arange(8), x)


def cohorts(result):
    """The clients of each exchange; all of them start at one time."""
    events = result.events.to_pandas()
    return [group["client"].to_numpy() for _, group in events.groupby("start")]


def assert_close(model, expected):
    np.testing.assert_allclose(model, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("gd", {}),
        ("murana", {}),
        ("murana", {"method.shift_uplink": "rand-k:2", "method.p": 0.5}),
        ("elvira", {"method.p": 1.0, "schedule.participants": 1}),
        ("elvira", {"method.p": 0.3}),
        ("isega", {"method.tau": 1.0}),
        ("saga", {}),
        ("l-svrg", {"method.p": 0.3}),
        ("tau-l-svrg", {"method.p": 0.3}),
        ("sgd-star", {}),
        ("isgd", {"method.tau": 1.0}),
    ],
)
def test_it_is_proximal_gradient_descent(name, changes, run, gradients):
    x = np.zeros(7)
    for _ in range(25):
        x = x - 0.5 * gradients(x).mean(axis=0)
        x = np.sign(x) * np.maximum(np.abs(x) - 0.5 * 0.01, 0)
    assert_close(run(name, EVERYONE | {"model.l1": 0.01} | changes).model, x)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (("diana-pp", {}), ("saga", {})),
        (("jacsketch", {}), ("saga", {})),
        (("n-saga", {"method.noise": 0.0}), ("saga", {})),
        (("isaga-shared", {"method.tau": 1.0}), ("saga", {})),
        (("n-sega", {"method.noise": 0.0}), ("sega", {})),
        (("murana", {"method.uplink": "rand-k:3"}), ("diana-pp", {"method.uplink": "rand-k:3"})),
        (("murana", {"method.p": 0.3, "method.warm_start": True}), ("l-svrg", {"method.p": 0.3})),
        (("isega", {"method.blocks": 3}), ("diana-pp", {"method.uplink": "blocks:1/3"})),
        (("miso", EVERYONE | {"stop.rounds": 24}), ("gd", {})),
        (("ibcd", EVERYONE | {"method.tau": 1.0}), ("cd", {"method.tau": 1.0})),
        (
            ("tau-l-svrg", {"method.tau": 0.0, "schedule.sampling": "independent"}),
            ("l-svrg", {"schedule.sampling": "independent"}),
        ),
    ],
)
def test_two_names_are_one_method(one, other, run):
    assert_close(run(*one).model, run(*other).model)


@pytest.mark.parametrize("name", ["saga", "diana-pp"])
def test_minibatch_saga_is_algorithm_4(name, run, gradients):
    result = run(name, {"record.events": True})
    x, table = np.zeros(7), np.zeros((8, 7))
    for cohort in cohorts(result):
        fresh = gradients(x)[cohort]
        x = x - 0.5 * (table.mean(axis=0) + (fresh - table[cohort]).mean(axis=0))
        table[cohort] = fresh
    assert_close(result.model, x)


def test_elvira_is_algorithm_6(run, gradients):
    result = run("elvira", {"record.events": True})
    x = y = np.zeros(7)
    rounds = cohorts(result)[1:]
    assert {len(cohort) for cohort in rounds} == {3, 8}
    for cohort in rounds:
        y = x if len(cohort) == 8 else y
        x = x - 0.5 * (gradients(y).mean(0) + (gradients(x) - gradients(y))[cohort].mean(0))
    assert_close(result.model, x)


def test_svrg_is_algorithm_9(run, gradients):
    result = run("svrg", {"record.events": True, "method.epoch": 4})
    x = y = np.zeros(7)
    epoch = []
    for cohort in (cohort for cohort in cohorts(result) if len(cohort) == 3):
        x = x - 0.5 * (gradients(y).mean(0) + (gradients(x) - gradients(y))[cohort].mean(0))
        epoch.append(x)
        if len(epoch) == 4:
            x = y = np.mean(epoch, axis=0)
            epoch = []
    assert_close(result.model, x)


def test_miso_is_algorithm_1(run, tiny_facts):
    result, shard = run("miso", {"record.events": True}), tiny_facts.problem.shard()
    x, points = np.zeros(7), np.zeros((8, 7))
    for cohort in cohorts(result):
        points[cohort] = x
        x = points.mean(axis=0) - 0.5 * shard.gradients(np.arange(8), points).mean(axis=0)
    assert_close(result.model, x)


def test_decreasing_isgd_reports_the_weighted_mean_of_theorem_4(run, gradients):
    result = run("isgd", EVERYONE | {"method.tau": 1.0, "method.decreasing": True})
    weights, iterates = 2 + 0.05 / 4 * np.arange(26), [np.zeros(7)]
    for weight in weights[:-1]:
        iterates.append(iterates[-1] - gradients(iterates[-1]).mean(axis=0) / weight)
    assert_close(result.model, np.average(iterates, axis=0, weights=weights))


def test_iasgd_with_every_block_is_nesterovs_method(tiny, tiny_facts, gradients):
    changes = EVERYONE | EXACT | {"method.tau": 1.0, "method.stepsize": "theory"}
    smoothness = tiny_facts.smoothness
    root = np.sqrt(0.05 / smoothness)
    x = y = np.zeros(7)
    for _ in range(25):
        previous, y = y, x - gradients(x).mean(axis=0) / smoothness
        x = y + (1 - root) / (1 + root) * (y - previous)
    assert_close(fedvr.run(tiny("iasgd", changes)).model, y)


@pytest.mark.parametrize("name", ["ibcd", "isaga", "isaga-shared", "cd"])
def test_these_do_not_rescale_their_blocks(name, run, tiny):
    """With one client of one row, a first step changes one block by −γ times its gradient."""
    alone = {"data.source": "synthetic:regression", "model.loss": "least-squares", "data.rows": 1}
    alone |= {"split.clients": 1, "schedule.participants": 1, "stop.rounds": 1}
    step, whole = run(name, alone | {"method.blocks": 3}).model, run("gd", alone).model
    assert np.count_nonzero(step) in (2, 3)
    assert_close(step[step != 0], whole[step != 0])
