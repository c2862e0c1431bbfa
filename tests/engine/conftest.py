import numpy as np
import pytest

import fedvr


@pytest.fixture
def toy():
    """Runs clients of ten rows and ten weights each, on the given devices, logging every task.

    A model or a whole gradient is 320 bits. Transfers are free unless a device says otherwise.
    """

    def run(devices, rounds, **tables):
        count = tables.pop("clients", len(devices))
        rng = np.random.default_rng(0)
        free = {"up": "unlimited", "down": "unlimited"}
        own = [{"ids": str(number)} for number in range(count)]
        if count != len(devices):
            own = [{}] * len(devices)
        scenario = {
            "data": {"source": (rng.normal(size=(10 * count, 10)), rng.normal(size=10 * count))},
            "split": {"kind": "rows", "clients": count},
            "model": {"loss": "least-squares", "l2": 0.1},
            "devices": [free | ids | device for ids, device in zip(own, devices, strict=False)],
            "stop": {"rounds": rounds},
            "record": {"events": True, "every": 1},
        }
        return fedvr.run(scenario, overrides=tables)

    return run
