"""Bits and row gradients counted by hand: 8 clients, 3 a round, 7 weights, 44 rows."""

import pytest

import fedvr

VECTOR, ROUNDS = 7 * 32, 40


@pytest.fixture
def totals(tiny):
    def run(name, changes=None):
        return fedvr.run(tiny(name, {"stop.rounds": ROUNDS} | (changes or {}))).summary

    return run


def passes(summary, start_up=8):
    """The rounds that called on all 8 clients, when the others called on 3."""
    count, rest = divmod(summary["tasks"] - start_up - 3 * ROUNDS, 8 - 3)
    assert rest == 0 and 0 < count < ROUNDS
    return count


@pytest.mark.parametrize("name", ["l-svrg", "elvira"])
def test_a_pass_is_a_whole_vector_each_way_and_only_the_samples_are_compressed(name, totals):
    summary = totals(name, {"method.uplink": "rand-k:2"})
    whole, sampled = 8 * (1 + passes(summary)), 3 * (ROUNDS - passes(summary))
    assert summary["bits_up"] == whole * VECTOR + sampled * 2 * 32
    assert summary["bits_down"] == (whole + sampled) * VECTOR


def test_in_muranas_pass_only_the_sample_sends_both_messages(totals):
    changes = {"method.uplink": "rand-k:2", "method.shift_uplink": "natural"}
    summary = totals("murana", changes | {"method.p": 0.4})
    assert summary["bits_up"] == 3 * ROUNDS * 2 * 32 + 8 * passes(summary, 0) * 7 * 9
    assert totals("murana", changes)["bits_up"] == 3 * ROUNDS * (2 * 32 + 7 * 9)


def test_svrg_pays_for_a_pass_before_each_epoch(totals):
    summary = totals("svrg", {"method.epoch": 15})
    assert summary["bits_up"] == summary["bits_down"] == (3 * 8 + 3 * ROUNDS) * VECTOR


def test_miso_pays_for_its_start_up_pass(totals):
    summary = totals("miso")
    assert summary["bits_up"] == summary["bits_down"] == (8 + 3 * ROUNDS) * VECTOR


def test_in_tau_l_svrgs_pass_the_sample_sends_its_term_too(totals):
    summary = totals("tau-l-svrg", {"method.tau": 0.0, "method.p": 1.0})
    assert summary["bits_up"] == (8 + (8 + 3) * ROUNDS) * VECTOR


@pytest.mark.parametrize("name", ["sega", "n-sega", "cd", "isaga"])
def test_one_coordinate_is_one_value(name, totals):
    assert totals(name)["bits_up"] == 8 * ROUNDS * 32


def test_a_client_that_is_drawn_twice_sends_once(totals):
    summary = totals("sgd-mb", {"schedule.participants": 8})
    assert summary["bits_up"] == summary["tasks"] * VECTOR
    assert summary["tasks"] == pytest.approx(8 * (1 - (7 / 8) ** 8) * ROUNDS, rel=0.1)


def test_methods_on_rows_are_charged_the_rows_that_they_use(totals):
    assert totals("isaga")["row_gradients"] == 8 * ROUNDS
    assert totals("vr-diana", {"method.variant": "saga"})["row_gradients"] == 8 * ROUNDS
    full_gradients, rest = divmod(totals("vr-diana")["row_gradients"] - 2 * 8 * (ROUNDS - 1), 44)
    assert rest == 0 and 1 < full_gradients < ROUNDS / 2
