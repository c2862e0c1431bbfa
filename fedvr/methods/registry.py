"""The methods by name."""

import inspect
from typing import Any

from fedvr import _plugins
from fedvr._errors import InputError
from fedvr._names import choose
from fedvr.methods.base import Method
from fedvr.methods.baselines import BASELINES
from fedvr.methods.dcgd import Dcgd
from fedvr.methods.diana import Diana, DianaPP, GradientDescent
from fedvr.methods.iasgd import Iasgd
from fedvr.methods.isaga import Isaga, SharedIsaga
from fedvr.methods.isega import Isega
from fedvr.methods.isgd import CoordinateDescent, Ibcd, Isgd
from fedvr.methods.loopless import Elvira, LooplessSvrg
from fedvr.methods.miso import Miso
from fedvr.methods.murana import Murana
from fedvr.methods.saga import JacSketch, NoisySaga, Saga
from fedvr.methods.sega import NoisySega, Sega
from fedvr.methods.sgd import MinibatchSgd, QuantizedSgd, ReformulatedSgd, Sgd, StarSgd
from fedvr.methods.svrg import Svrg
from fedvr.methods.tau_l_svrg import TauLooplessSvrg
from fedvr.methods.vr_diana import VrDiana

METHODS: dict[str, type[Method]] = {
    "diana-pp": DianaPP,
    "diana": Diana,
    "murana": Murana,
    "gd": GradientDescent,
    "saga": Saga,
    "l-svrg": LooplessSvrg,
    "elvira": Elvira,
    "cd": CoordinateDescent,
    "ibcd": Ibcd,
    "isgd": Isgd,
    "iasgd": Iasgd,
    "isaga": Isaga,
    "isaga-shared": SharedIsaga,
    "isega": Isega,
    "dcgd": Dcgd,
    "sgd": Sgd,
    "sgd-sr": ReformulatedSgd,
    "sgd-mb": MinibatchSgd,
    "sgd-star": StarSgd,
    "q-sgd-sr": QuantizedSgd,
    "n-saga": NoisySaga,
    "jacsketch": JacSketch,
    "sega": Sega,
    "n-sega": NoisySega,
    "svrg": Svrg,
    "tau-l-svrg": TauLooplessSvrg,
    "vr-diana": VrDiana,
    "miso": Miso,
    **BASELINES,
}


def find_method(name: Any) -> tuple[str, type[Method]]:
    """The name to show and the class, for what `method.name` holds."""
    if isinstance(name, str) and not _plugins.is_reference(name):
        name = choose(name, METHODS, "method.name")
        return name, METHODS[name]
    found = _plugins.load(name)[0] if isinstance(name, str) else name
    if not (inspect.isclass(found) and issubclass(found, Method)):
        raise InputError(f"method.name is {name!r}, which is not a subclass of fedvr.Method")
    return found.__name__, found


def summary(method: type[Method]) -> str:
    """The first line of a method's docstring."""
    return (method.__doc__ or "").strip().partition("\n")[0]
