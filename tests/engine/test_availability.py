import numpy as np
import pytest
from pytest import approx

ONE = {"per_row": "0.1 s"}
MODES = ["sync", "deadline", "async"]


def starts(result, client):
    return [task["start"] for task in result.events.to_pylist() if task["client"] == client]


def event(at, action, **more):
    return {"at": f"{at} s", "group": "b", "action": action, **more}


def test_a_group_slows_and_recovers(toy):
    events = [event(2, "slow", factor=5), event(8, "slow", factor=1)]
    result = toy([ONE | {"name": "b"}], 6, events=events)
    assert starts(result, 0) == approx([0, 1, 2, 7, 12, 13])


def test_a_group_leaves_in_mid_task_and_comes_back(toy):
    result = toy([ONE, ONE | {"name": "b"}], 7, events=[event(1.5, "leave"), event(6, "join")])
    assert starts(result, 1) == approx([0, 1, 6, 7])
    assert result.events["outcome"].to_pylist().count("offline") == 1


@pytest.mark.parametrize("mode", MODES)
def test_the_server_waits_for_a_group_that_joins_later(toy, mode):
    result = toy([ONE | {"name": "b"}], 2, events=[event(100, "join")], schedule={"mode": mode})
    assert result.summary["sim_seconds"] == approx(102)


def test_a_cycle_keeps_clients_away_at_night(toy):
    cycle = {"period": "10 s", "on": 0.3, "start": "1 s", "spread": 0}
    assert starts(toy([ONE | {"cycle": cycle}], 7), 0) == approx([1, 2, 3, 11, 12, 13, 21])


def test_a_trace_is_merged_and_repeats(toy, tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("client,start,end\n0,5,6.5\n0,0,1\n0,6,7\n")
    result = toy([ONE | {"trace": trace, "trace_period": "10 s"}], 6)
    assert starts(result, 0) == approx([0, 5, 6, 10, 15, 16])


def test_churn_keeps_the_stated_share_online(toy):
    churn = {"on": "300 s", "off": "100 s"}
    result = toy([{"per_row": "0.5 s", "churn": churn}], 200, clients=100)
    asked = np.bincount(result.events["round"].to_numpy())
    assert asked[0] == approx(75, abs=12)
    assert asked.mean() == approx(75, abs=4)


@pytest.mark.parametrize("lasts", [None, "20 s"])
def test_passing_slowdowns_hit_some_tasks(toy, lasts):
    slowdown = {"chance": 0.3, "factor": 4, "lasts": lasts}
    events = toy([ONE | {"slowdown": slowdown}], 400, clients=5).events.to_pandas()
    slowed = np.isclose(events.end - events.start, 4)
    assert (slowed | np.isclose(events.end - events.start, 1)).all()
    assert slowed.mean() == approx(0.3, abs=0.08)
    first = slowed[events.client == 0]
    assert ((first[1:] == first[:-1]).mean() > 0.8) == (lasts is not None)


def test_two_methods_meet_the_same_stragglers(toy):
    tables = {"clients": 9, "schedule": {"participants": 3}}
    devices = [{"per_row": "lognormal(1 ms, 1)", "jitter": 0.5}]
    first, second = (
        toy(devices, 30, method=method, **tables).events.select(["client", "start", "end"])
        for method in ({"name": "dcgd"}, {"name": "diana-pp", "uplink": "natural"})
    )
    assert first == second


def test_devices_do_not_change_a_synchronous_model(toy):
    tables = {"clients": 9, "schedule": {"participants": 3}, "method": {"uplink": "rand-k:3"}}
    steady, uneven = toy([ONE], 30, **tables), toy([{"preset": "mobile"}], 30, **tables)
    assert np.array_equal(steady.model, uneven.model)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("device", "tables", "reason"),
    [
        ({"loss": 1.0}, {}, "all failed"),
        ({"crash": 1.0}, {}, "all failed"),
        ({}, {"schedule.timeout": "1 ms"}, "all failed"),
        ({"name": "b"}, {"events": [event(5, "leave")]}, "never be online again"),
    ],
)
def test_a_run_that_cannot_go_on_stalls(toy, mode, device, tables, reason):
    result = toy([ONE | device], 1000, clients=20, schedule={"mode": mode}, **tables)
    assert result.status == "stalled"
    assert reason in result.summary["reason"]


def test_a_deadline_that_nobody_meets_stalls(toy):
    result = toy([ONE], 10, clients=20, schedule={"mode": "deadline", "deadline": "1 ns"})
    assert (result.status, result.summary["rounds"]) == ("stalled", 0)


def test_a_method_that_needs_everyone_stalls_when_one_leaves(toy):
    result = toy([ONE, ONE | {"name": "b"}], 99, method={"name": "gd"}, events=[event(5, "leave")])
    assert (result.status, result.summary["rounds"]) == ("stalled", 5)


def test_a_distant_event_does_not_keep_a_hopeless_run_alive(toy):
    devices = [{"name": "b", "per_row": "0 s", "loss": 1.0}]
    tables = {"events": [event(1000, "slow", factor=2)], "record.events": False}
    assert toy(devices, 5, clients=200, **tables).status == "stalled"


def test_quick_churn_over_a_long_wait_costs_no_time(toy):
    flicker = {"name": "b", "per_row": "0 s", "churn": {"on": "1 ms", "off": "1 ms"}}
    result = toy([flicker], 3, events=[event(10**9, "join")])
    assert result.summary["sim_seconds"] == approx(1e9)
