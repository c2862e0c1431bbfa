"""The scenario as users hold it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fedvr._errors import InputError
from fedvr._names import find
from fedvr._scenario.files import locate, plain_tables, read_tables, shipped
from fedvr._scenario.overrides import from_here, overridden
from fedvr._scenario.schema import Settings
from fedvr._scenario.validation import validate

_COMPARISON = ("variants", "compare")


class Scenario:
    """A checked scenario, from a file, a shipped scenario's name or a dict of tables.

    `overrides` maps dotted keys to values, as in `{"method.uplink": "natural"}`; None removes a
    key. A scenario never changes: `Scenario(other, overrides)` makes a new one.
    """

    _tables: dict[str, Any]
    _base: Path
    _origin: str
    name: str
    """The file's name without its ending."""

    def __init__(
        self, source: "ScenarioSource", overrides: Mapping[str, Any] | None = None
    ) -> None:
        if isinstance(source, Scenario):
            vars(self).update(vars(source))
        elif isinstance(source, Mapping):
            self._tables, self._base, self._origin = dict(source), Path.cwd(), ""
            self.name = "scenario"
        elif isinstance(source, str | os.PathLike):
            path = locate(source if isinstance(source, str) else Path(source))
            self._tables, self._base = read_tables(path), path.absolute().parent
            self._origin = path.stem if path in shipped().values() else str(path)
            self.name = self._base.name if path.name == "scenario.toml" else path.stem
        else:
            raise InputError(f"a scenario is a path, a name or a dict, not {type(source).__name__}")
        with self._blamed():
            self._tables = overridden(self._tables, from_here(overrides or {}))
            own = {k: v for k, v in self._tables.items() if not find(str(k), _COMPARISON)}
            self._settings = validate(Settings, own, self._base)

    def __repr__(self) -> str:
        return f"<Scenario {self.name}>"

    def to_dict(self) -> dict[str, Any]:
        """The tables with their defaults filled in, as plain values."""
        return dict(plain_tables(settings_tables(self._settings)))

    @property
    def _has_variants(self) -> bool:
        return any(find(str(key), _COMPARISON) for key in self._tables)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Start the message of bad input with the scenario's file."""
        try:
            yield
        except InputError as error:
            if not self._origin or str(error).startswith(self._origin):
                raise
            raise InputError(f"{self._origin}: {error}") from error.__cause__


ScenarioSource = Scenario | Mapping[str, Any] | str | os.PathLike[str]


def settings_tables(node: Any) -> Any:
    """Settings as nested dicts. Unlike `model_dump`, it leaves users' own objects untouched."""
    if hasattr(type(node), "model_fields"):
        return {key: settings_tables(value) for key, value in node}
    return [settings_tables(item) for item in node] if type(node) is list else node
