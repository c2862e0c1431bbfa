"""The real data sets that are installed with scikit-learn."""

from functools import cache

import numpy as np

from fedvr._names import choose
from fedvr.data.sample import Sample

NAMES = ("digits", "iris", "wine", "breast_cancer", "diabetes")


@cache
def read_bundled(name: str) -> Sample:
    name = choose(name, NAMES, "the name after sklearn:")
    from sklearn import datasets

    rows, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
    return Sample(f"sklearn:{name}", "matrix", rows.astype(np.float64), labels.astype(np.float64))
