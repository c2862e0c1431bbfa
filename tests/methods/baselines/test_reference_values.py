"""Uplink values per client to distance 1e-10, against independent NumPy programs.

a1a with unit rows, sorted by label among 20 clients, with l2 = 0.00025. Indices are not counted.
DAve-RPG is left out: it takes 260,000 steps.
"""

import pytest

DIM = 123


@pytest.fixture(scope="module")
def a1a(shared_data):
    return {
        "data": {"source": shared_data / "libsvm" / "a1a", "features": DIM, "normalize": "rows"},
        "split": {"kind": "sorted", "clients": 20},
        "model": {"loss": "logistic", "l2": 0.00025},
        "stop": {"distance": 1e-10, "rounds": 30_000},
    }


@pytest.fixture(scope="module")
def smoothness(a1a, facts_of):
    return facts_of(**a1a).largest_smoothness


def values_sent(result, bits_a_value=32):
    assert result.status == "reached"
    return result.summary["bits_up"] / bits_a_value / 20


def test_agd(run, a1a):
    assert values_sent(run("agd", **a1a)) == pytest.approx(32e3, rel=0.03)


def test_ef21(run, a1a):
    result = run("ef21", {"uplink": "top-k:7", "stepsize": "16x"}, **a1a)
    assert values_sent(result, 32 + 7) == pytest.approx(77e3, rel=0.03)


def test_ef21p_diana(run, a1a, smoothness):
    method = {"uplink": "rand-k:7", "downlink": "top-k:7", "stepsize": 0.25 / smoothness}
    assert values_sent(run("ef21p-diana", method, **a1a)) == pytest.approx(143e3, rel=0.03)


def test_marina(run, a1a):
    result = run("marina", {"uplink": "rand-k:7"}, **a1a)
    assert values_sent(result) == pytest.approx(326e3, rel=0.05)


def test_scaffold_needs_one_of_the_two_vectors(run, a1a, smoothness):
    method = {"stepsize": 1 / (5 * smoothness)}
    result = run("scaffold", method, schedule={"participants": 5}, **a1a)
    assert values_sent(result) == pytest.approx(309e3 / 2, rel=0.03)


@pytest.mark.parametrize(
    ("name", "method", "values"),
    [("scaffnew", {}, 25e3), ("tamuna", {}, 20e3), ("locodl", {"uplink": "rand-k:7"}, 17e3)],
    ids=["scaffnew", "tamuna", "locodl"],
)
def test_methods_with_random_local_steps(run, a1a, name, method, values):
    # The reference is one draw too: Scaffnew sends 25,000 to 30,000 values under seeds 0 to 2.
    assert values_sent(run(name, method, **a1a)) == pytest.approx(values, rel=0.25)
