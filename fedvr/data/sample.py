"""Rows as a reader gives them, before they are encoded, scaled and split."""

from dataclasses import dataclass
from typing import Any, Literal

from scipy.sparse import csr_array

from fedvr._arrays import Array, Floats, Ints

Matrix = Floats | csr_array


@dataclass(frozen=True)
class Owners:
    """Which client each row belongs to."""

    ids: Ints
    names: tuple[str, ...] | None = None
    """By id. Generated clients have none."""


@dataclass(frozen=True)
class Sample:
    """The rows of one source. Its arrays may be cached or a user's own: never write to them."""

    origin: str
    """What messages call the source."""
    form: Literal["matrix", "libsvm", "table"]
    """A LIBSVM matrix has the file's own indices as columns, whatever their base."""
    inputs: Any
    """A matrix, or an Arrow table that still holds the label column."""
    labels: Array | None = None
    """float64, or text."""
    owners: Owners | None = None
    files: Owners | None = None
    notes: tuple[str, ...] = ()
    disposable: bool = False
    """Nothing else holds `inputs`, so it may be changed in place after all."""

    def __len__(self) -> int:
        return int(self.inputs.shape[0])
