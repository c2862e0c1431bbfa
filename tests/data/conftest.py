import numpy as np
import pytest

from fedvr._scenario.data import Data, Split
from fedvr.data import loading


@pytest.fixture
def load():
    """Loads [data] keys; by default into one client that keeps the rows' order."""

    def load(source, split=None, *, task="any", intercept=False, run_seed=0, **keys):
        split = Split(**({"kind": "rows", "clients": 1} if split is None else split))
        data = Data(source=source, **keys)
        return loading.load(data, split, seed=run_seed, task=task, intercept=intercept)

    return load


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def dense():
    return lambda rows: rows if isinstance(rows, np.ndarray) else rows.toarray()
