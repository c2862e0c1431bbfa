"""An asynchronous federated-learning simulator that counts every bit.

The names in `__all__` and the module `fedvr.testing` are public, and keep working in later
releases. Every other module is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from fedvr._errors import InputError, RunError
from fedvr._version import __version__

if TYPE_CHECKING:
    from fedvr._comparing.api import compare
    from fedvr._comparing.comparison import Comparison
    from fedvr._running.api import load, resume, run
    from fedvr._scenario.scenario import Scenario
    from fedvr.compressors.user import Compressor
    from fedvr.methods.base import Method, Plan
    from fedvr.problems.user import Loss
    from fedvr.results.result import Result

__all__ = [
    "Comparison",
    "Compressor",
    "InputError",
    "Loss",
    "Method",
    "Plan",
    "Result",
    "RunError",
    "Scenario",
    "__version__",
    "compare",
    "load",
    "resume",
    "run",
]

# Loaded on first use, so that `fedvr --help` need not wait for NumPy and Numba.
_HOMES = {
    "Comparison": "_comparing.comparison",
    "Compressor": "compressors.user",
    "Loss": "problems.user",
    "Method": "methods.base",
    "Plan": "methods.base",
    "Result": "results.result",
    "Scenario": "_scenario.scenario",
    "compare": "_comparing.api",
    "load": "_running.api",
    "resume": "_running.api",
    "run": "_running.api",
}


def __getattr__(name: str) -> object:
    if name == "testing":
        return _import_module("fedvr.testing")
    if name not in _HOMES:
        raise AttributeError(f"module 'fedvr' has no attribute '{name}'")
    return getattr(_import_module(f"fedvr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
