"""From a scenario's [data] and [split] tables to the clients' rows."""

import hashlib
from pathlib import Path

import numpy as np

from fedvr._errors import InputError
from fedvr._random import generator
from fedvr._scenario.data import Data, Split
from fedvr.data.bundled import read_bundled
from fedvr.data.federated import ClientRows, FederatedData
from fedvr.data.labels import Task, encode_labels
from fedvr.data.libsvm import read_libsvm
from fedvr.data.scaling import gather, learn_scaling, scale
from fedvr.data.splits import DEFAULT_CLIENTS, SPLITS, Deal
from fedvr.data.synthetic import generate


def load(data: Data, split: Split, *, seed: int, task: Task, intercept: bool) -> FederatedData:
    """Read, encode, split and normalise."""
    kind = split.kind if split.kind != "auto" else "iid"
    if data.source.startswith("synthetic:"):
        sample = generate(data, split, seed if data.seed is None else data.seed)
        kind = split.kind if split.kind != "auto" else "rows"
    elif data.source.startswith("sklearn:"):
        sample = read_bundled(data.source.partition(":")[2])
    else:
        sample = read_libsvm(Path(data.source))
    matrix = sample.inputs
    if sample.form == "libsvm":
        matrix = matrix[:, int(matrix.indices.min(initial=1) > 0) :]
        matrix.resize(len(sample), max(matrix.shape[1], data.features or 0))
    assert sample.labels is not None
    labels, classes = encode_labels(sample.labels, data, task, sample.origin)
    clients = split.clients or (len(sample) if split.kind == "rows" else DEFAULT_CLIENTS)
    if clients > len(sample):
        raise InputError(f"split.clients is {clients}, but the data has {len(sample)} rows")
    rng = generator(seed if split.seed is None else split.seed, "split")
    order, offsets = SPLITS[kind](Deal(labels, classes is not None, clients, split, rng))
    recipe = {"features": matrix.shape[1], "intercept": intercept}
    recipe |= learn_scaling(matrix, np.arange(len(sample)), data.normalize)
    rows = scale(gather(matrix, order, intercept, reuse=sample.disposable), recipe)
    train = ClientRows(rows, labels[order], offsets)
    return FederatedData(train, _digest(train), classes, recipe=recipe)


def _digest(*parts: ClientRows | None) -> str:
    digest = hashlib.sha256()
    for part in filter(None, parts):
        rows = part.rows
        arrays = [rows] if isinstance(rows, np.ndarray) else [rows.indptr, rows.indices, rows.data]
        digest.update(repr((int(rows.shape[0]), part.features, part.clients, len(arrays))).encode())
        for array in (*arrays, part.labels, part.offsets):
            digest.update(array.data)
    return digest.hexdigest()
