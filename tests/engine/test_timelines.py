"""Timelines worked out by hand."""

import pytest
from pytest import approx

ONE, TWO, FIVE = ({"per_row": f"{tenths / 10} s"} for tenths in (1, 2, 5))  # seconds a task
THREE = [
    {"per_row": "10 ms", "up": "1 kbit/s", "down": "3200 bit/s", "latency": "50 ms"},
    {"per_row": "100 ms", "up": "640 bit/s", "down": "1600 bit/s", "latency": "10 ms"},
    {"per_row": "1 ms", "up": "128 bit/s", "down": "320 bit/s", "latency": "0.2 s"},
]


def column(table, name):
    return table[name].to_pylist()


def test_a_round_lasts_as_long_as_its_slowest_client(toy):
    result = toy(THREE, 3, method={"uplink": "rand-k:2"})
    # 2·latency + 320 bits down + 10 rows + 64 bits up
    tasks = [0.1 + 0.1 + 0.1 + 0.064, 0.02 + 0.2 + 1 + 0.1, 0.4 + 1 + 0.01 + 0.5]
    assert column(result.events, "end")[:3] == approx(tasks)
    assert column(result.metrics, "sim_seconds") == approx([0, 1.91, 3.82, 5.73])
    assert column(result.metrics, "bits_up") == [0, 192, 384, 576]
    assert column(result.metrics, "bits_down") == [0, 960, 1920, 2880]
    assert column(result.clients, "waiting_seconds") == approx([3 * (1.91 - t) for t in tasks])


def test_a_compressed_downlink_sends_updates_from_the_second_round_on(toy):
    result = toy(THREE, 3, method={"uplink": "rand-k:2", "downlink": "rand-k:5"})
    assert column(result.metrics, "bits_down") == [0, 0, 480, 960]
    assert column(result.metrics, "sim_seconds") == approx([0, 1.12, 2.53, 3.94])


def test_catching_up_costs_the_missed_updates_or_a_snapshot(toy):
    tables = {"method": {"downlink": "rand-k:5"}, "schedule": {"participants": 1}}
    events = toy([ONE], 60, clients=6, **tables).events.to_pylist()
    seen = dict.fromkeys(range(6), 0)
    for task in events:
        assert task["bits_down"] == min(160 * (task["round"] - seen[task["client"]]), 640)
        seen[task["client"]] = task["round"]
    assert {160, 640} <= {task["bits_down"] for task in events}


@pytest.mark.parametrize(("downlink", "each"), [("rand-k:5", 160), ("none", 320)])
def test_a_broadcast_charges_every_client_every_update(toy, downlink, each):
    tables = {"method": {"downlink": downlink}, "schedule": {"participants": 1}}
    result = toy([ONE], 7, clients=6, wire={"downlink": "broadcast"}, **tables)
    assert result.summary["bits_down"] == 7 * 6 * each
    assert column(result.clients, "bits_down") == [7 * each] * 6


def test_a_minibatch_costs_its_rows_only(toy):
    assert toy([ONE], 2, method={"batch": 4}).summary["sim_seconds"] == approx(0.8)


def test_double_precision_doubles_the_bits(toy):
    summary = toy([ONE], 1, wire={"float": 64}).summary
    assert (summary["bits_up"], summary["bits_down"]) == (640, 640)


def test_a_deadline_drops_what_comes_late(toy):
    result = toy([ONE, TWO, FIVE], 3, schedule={"mode": "deadline", "deadline": "3 s"})
    # The slow client works from 0 to 5, and so misses the second round, which ends at 3 + 2.
    assert column(result.metrics, "sim_seconds") == approx([0, 3, 5, 8])
    assert column(result.clients, "accepted") == [3, 3, 0]
    assert column(result.clients, "bits_wasted") == [0, 0, 320]
    assert result.summary["unheard_share"] == approx(1 / 3)
    assert "1 of 3 clients (2), which hold 33.3% of the data" in result.summary["warnings"][0]


def test_a_message_exactly_at_the_deadline_is_in_time(toy):
    result = toy([ONE, FIVE], 1, schedule={"mode": "deadline", "deadline": "5 s"})
    assert column(result.clients, "accepted") == [1, 1]


def test_a_late_message_can_join_the_next_round(toy):
    result = toy(
        [ONE, TWO, FIVE], 2, schedule={"mode": "deadline", "deadline": "3 s", "late": "next"}
    )
    assert column(result.clients, "accepted") == [2, 2, 1]
    assert column(result.clients, "staleness_max") == [0, 0, 1]
    assert result.summary["bits_wasted"] == 0


def test_overselection_steps_on_the_first_replies(toy):
    schedule = {"mode": "deadline", "deadline": "1 h", "participants": 2, "overselect": 1.5}
    result = toy([ONE, TWO, FIVE], 1, schedule=schedule)
    assert result.summary["sim_seconds"] == approx(2)
    assert column(result.events, "outcome") == ["accepted", "accepted", "in flight"]


ASYNC = {"mode": "async", "concurrency": 2, "buffer": 1}
SLOW = {"per_row": "0.35 s"}


def test_a_buffer_of_one_steps_on_every_message(toy):
    result = toy([ONE, SLOW], 5, schedule=ASYNC)
    assert column(result.metrics, "sim_seconds") == approx([0, 1, 2, 3, 3.5, 4])
    assert column(result.clients, "staleness_max") == [1, 3]


def test_a_client_starts_again_before_the_buffer_is_full(toy):
    result = toy([ONE, SLOW], 2, schedule=ASYNC | {"buffer": 3})
    assert column(result.metrics, "sim_seconds") == approx([0, 3, 5])
    assert column(result.clients, "waiting_seconds") == approx([2 + 1 + 1, 1.5])


def test_too_stale_messages_are_dropped(toy):
    result = toy([ONE, SLOW], 5, schedule=ASYNC | {"max_staleness": 2})
    assert column(result.metrics, "sim_seconds") == approx([0, 1, 2, 3, 4, 5])
    assert "stale" in column(result.events, "outcome")
    assert column(result.clients, "bits_wasted") == [0, 320]


def test_or_the_server_waits_for_them(toy):
    result = toy([ONE, SLOW], 4, schedule=ASYNC | {"max_staleness": 2, "stale": "wait"})
    assert column(result.metrics, "sim_seconds") == approx([0, 1, 2, 3.5, 4.5])
    assert (result.summary["staleness_max"], result.summary["bits_wasted"]) == (2, 0)


def test_staleness_weights_scale_a_step(toy):
    def moved(weight):
        tables = {"method": {"name": "dcgd", "stepsize": 0.1}}
        schedule = ASYNC | {"staleness_weight": weight}
        before, after = (toy([ONE, SLOW], n, schedule=schedule, **tables).model for n in (3, 4))
        return after - before  # the slow client's message, three steps old

    assert moved(0.5) == approx(moved(0) / 2)


def test_the_servers_links_serve_one_message_after_another(toy):
    up = toy([ONE] * 3, 1, schedule={"server_up": "320 bit/s"})
    assert column(up.events, "end") == approx([2, 3, 4])
    down = toy([ONE] * 3, 1, schedule={"server_down": "160 bit/s"})
    assert column(down.events, "received") == approx([2, 4, 6])


def test_a_lost_upload_is_paid_for_and_given_up_at_the_timeout(toy):
    result = toy([ONE, ONE | {"loss": 1.0}], 2, schedule={"timeout": "7 s"})
    assert column(result.metrics, "sim_seconds") == approx([0, 7, 14])
    assert (result.summary["bits_up"], result.summary["bits_wasted"]) == (1280, 640)


def test_a_crash_sends_nothing_and_is_given_up_after_twice_its_time(toy):
    result = toy([ONE, TWO | {"crash": 1.0}], 1)
    assert column(result.events, "outcome") == ["accepted", "crashed"]
    assert (result.summary["sim_seconds"], result.summary["bits_up"]) == (approx(4), 320)


def test_a_timeout_cuts_off_a_slow_client(toy):
    result = toy([ONE, FIVE], 1, schedule={"timeout": "3 s"})
    assert column(result.events, "outcome") == ["accepted", "timed out"]
    assert (result.summary["sim_seconds"], result.summary["bits_up"]) == (approx(3), 320)


def test_a_method_that_needs_all_replies_asks_again(toy):
    lossy = toy([ONE, ONE | {"loss": 0.5}], 20, method={"name": "gd"})
    assert column(lossy.clients, "accepted") == [20, 20]
    assert lossy.summary["bits_wasted"] > 0
    assert lossy.model == approx(toy([ONE, ONE], 20, method={"name": "gd"}).model)


def test_a_groups_own_compressor_sets_its_bits(toy):
    result = toy([ONE, ONE | {"uplink": "rand-k:1"}], 3, method={"uplink": "natural"})
    assert column(result.clients, "bits_up") == [3 * 90, 3 * 32]


def test_budgets_of_time_and_bits_end_a_run(toy):
    assert toy([ONE], 99, stop={"seconds": "4500 ms"}).summary["rounds"] == 5
    assert toy([ONE], 99, stop={"bits": "240 B"}).summary["rounds"] == 3
