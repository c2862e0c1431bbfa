"""The [model] table: the loss, its regularisers and the reference optimum."""

import re
from typing import Any, Literal, Self

from pydantic import (
    Field,
    PositiveInt,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from fedvr import _plugins
from fedvr._names import find, suggest
from fedvr._scenario.section import KeyProblem, Section, base_folder
from fedvr.problems.registry import LOSSES

_NAMES = {
    "loss": ("auto", *LOSSES),
    "criterion": ("auto", "cross-entropy", "least-squares"),
    "module": (),
}


class Model(Section):
    """What is trained: a loss on each row, and regularisers."""

    loss: Any = "auto"
    """`"logistic"`, `"softmax"`, `"least-squares"`, `"mlp"`, `"torch"`, or a subclass of
    `fedvr.Loss` as `"file.py:Name"`. `"auto"` is logistic for two classes, softmax for more and
    least squares for a regression."""
    l2: float = Field(0.0, ge=0)
    """Adds l2/2·|x|² to every client's loss."""
    l1: float = Field(0.0, ge=0)
    """Adds l1·Σ|x_j| to the objective, through the prox."""
    radius: float | None = Field(None, gt=0)
    """Keeps the model in the ball |x| ≤ radius, through the prox."""
    nonconvex: float = Field(0.0, ge=0)
    """Adds nonconvex·Σ x_j²/(1 + x_j²) to every client's loss."""
    intercept: bool = False
    """Appends a column of ones to the rows. Its weight is regularised like any other."""
    weighting: Literal["rows", "clients"] = "rows"
    """`"rows"` minimises the mean loss over all rows, as pooled training does. `"clients"` gives
    every client the same weight, whatever its size."""
    reference: bool | Literal["auto"] = "auto"
    """Whether to solve for the optimum that `gap` and `distance` are measured from. `"auto"` skips
    large problems; `true` lifts that limit. A problem with no unique optimum has no reference."""
    hidden: list[PositiveInt] = Field([32])
    """For `"mlp"`: the widths of the hidden layers."""
    activation: Literal["relu", "tanh"] = "relu"
    """For `"mlp"`: the function after each hidden layer."""
    criterion: Any = "auto"
    """For `"mlp"` and `"torch"`: `"cross-entropy"`, `"least-squares"`, or `"auto"` to choose by the
    labels. `"torch"` also takes a function or loss class as `"file.py:Name"`."""
    module: Any = None
    """For `"torch"`: an `nn.Module` class, or a function that returns a module, as
    `"file.py:Name"`. In Python, also a module itself."""
    input_shape: list[PositiveInt] | None = None
    """For `"torch"`: the shape that the module expects of one row, such as `[1, 8, 8]`."""
    device: str = "cpu"
    """For `"torch"`: where the module runs, such as `"cuda"` or `"cuda:1"`."""

    @field_validator("loss", "criterion", "module")
    @classmethod
    def _name_or_reference(cls, value: Any, info: ValidationInfo) -> Any:
        names = _NAMES[str(info.field_name)]
        if not isinstance(value, str):
            if isinstance(value, int | float | list | dict):
                raise ValueError(f'is {value!r}, but it must be text, such as "file.py:Name"')
            return value
        value = value.strip()
        # "python:Name" is how a saved scenario mentions an object that was passed in Python.
        if _plugins.is_reference(value) or value.startswith("python:"):
            return _plugins.anchored(value, base_folder(info))
        if name := find(value, names):
            return name
        if not names or ".py" in value:
            raise ValueError(f'is "{value}", but it must have the form "file.py:Name"')
        raise ValueError(f'is "{value}", which is unknown; {suggest(value, names)}')

    @field_validator("hidden", "input_shape", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        if isinstance(value, str):
            return re.split(r"\s*[,x×]\s*", value.strip(" []()"))
        return [value] if isinstance(value, int) else value

    @field_serializer("loss", "criterion", "module", when_used="json")
    def _as_text(self, value: Any) -> str | None:
        return value if value is None or isinstance(value, str) else _plugins.reference_to(value)

    @model_validator(mode="after")
    def _keys_suit_the_loss(self) -> Self:
        for key, field in type(self).model_fields.items():
            users = [name for name, entry in LOSSES.items() if key in entry.keys]
            if users and self.loss not in users and getattr(self, key) != field.default:
                names = " or ".join(f'"{name}"' for name in users)
                raise KeyProblem(key, f"has no effect unless model.loss is {names}")
        if self.loss == "torch" and self.module is None:
            raise KeyProblem("module", 'is missing: loss = "torch" needs module = "file.py:Name"')
        if self.loss == "mlp" and self.criterion not in _NAMES["criterion"]:
            raise KeyProblem(
                "criterion",
                'must be "cross-entropy" or "least-squares" unless model.loss is "torch"',
            )
        return self
