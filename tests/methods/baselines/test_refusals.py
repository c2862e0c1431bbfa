import pytest

import fedvr

UNKNOWN = "rand-k:2+scaled-sign"


@pytest.mark.parametrize(
    ("name", "method", "tables", "message"),
    [
        ("agd", {"uplink": "natural"}, {}, "method.uplink .* no compressor"),
        ("fedavg", {}, {"schedule": {"mode": "async"}}, 'schedule.mode .* "fedbuff"'),
        ("fedavg", {"local_steps": 0}, {}, "method.local_steps"),
        ("fedavg", {"proximal": 1}, {}, "method.proximal is not a key of fedavg"),
        ("fedasync", {"mixing": 1.5}, {}, "method.mixing"),
        ("scaffold", {}, {"model": {"l2": 0.01, "l1": 0.01}}, "model.l1 needs a prox"),
        ("scaffnew", {}, {"schedule": {"participants": 3}}, "needs all 8 clients"),
        ("ef21", {"uplink": UNKNOWN}, {}, "method.uplink .* no known contraction"),
        ("ef21p-diana", {"downlink": UNKNOWN}, {}, "method.downlink .* no known contraction"),
        ("tamuna", {}, {"schedule": {"participants": 1}}, "schedule.participants is 1"),
        ("tamuna", {"senders": 9}, {}, "method.senders is 9, .* use 2 to 8"),
        ("locodl", {"uplink": "top-k:2", "stepsize": 1}, {}, 'method.uplink .* biased.*"ef21"'),
    ],
    ids=str,
)
def test_what_a_baseline_cannot_do_is_refused(run, name, method, tables, message):
    with pytest.raises(fedvr.InputError, match=message):
        run(name, method, **tables)


def test_a_numeric_step_needs_no_contraction(run):
    assert run("ef21", {"uplink": UNKNOWN, "stepsize": 0.1}, rounds=3).status == "budget"
