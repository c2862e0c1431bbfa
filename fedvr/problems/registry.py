"""The built-in losses by name. Each is imported only when a scenario asks for it."""

from typing import NamedTuple


class Registration(NamedTuple):
    location: str
    """Where its subclass of `RowLoss` is, as module:Name."""
    keys: tuple[str, ...] = ()
    """The keys of [model] that it reads and that other losses refuse."""


LOSSES = {
    "logistic": Registration("fedvr.problems.linear:Logistic"),
    "softmax": Registration("fedvr.problems.linear:Softmax"),
    "least-squares": Registration("fedvr.problems.linear:LeastSquares"),
    "mlp": Registration("fedvr.problems.mlp:Perceptron", ("hidden", "activation", "criterion")),
    "torch": Registration(
        "fedvr.problems.torch_loss:TorchLoss", ("module", "criterion", "input_shape", "device")
    ),
}
