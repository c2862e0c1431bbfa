"""From the text in a scenario to an operator."""

from typing import Any

from fedvr._errors import InputError
from fedvr._names import choose
from fedvr.compressors.audit import audited
from fedvr.compressors.base import Operator
from fedvr.compressors.identity import Identity
from fedvr.compressors.rand_k import RandK

__all__ = ["audited", "build", "catalogue"]


def catalogue() -> list[tuple[str, str, str, str]]:
    """The usage, constant, bits and summary of each built-in compressor."""
    return [
        ("none", "ω = 0", "32d", "every value as a float"),
        ("rand-k:K", "ω = d/K − 1", "32K", "K random values, or a percentage"),
    ]


def build(
    spec: Any,
    *,
    dim: int,
    clients: int,
    float_bits: int = 32,
    audit: bool = False,
    key: str = "method.uplink",
) -> Operator:
    """The operator that `spec` names, for vectors of `dim` values."""
    name, _, parameter = spec.partition(":")
    operator: Operator = Identity(dim, float_bits)
    if choose(name, ["none", "rand-k"], key) == "rand-k":
        percent = parameter.endswith("%")
        k = max(1, round(dim * float(parameter[:-1]) / 100)) if percent else int(parameter)
        if not 1 <= k <= dim:
            raise InputError(f'{key} is "{spec}"; keep 1 to {dim} values')
        operator = RandK(dim, float_bits, k)
    operator.clients = clients
    return audited(operator) if audit else operator
