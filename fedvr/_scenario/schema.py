"""A whole scenario."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from fedvr._scenario.data import Data, Split
from fedvr._scenario.devices import Device, Event
from fedvr._scenario.method import MethodSettings
from fedvr._scenario.model import Model
from fedvr._scenario.running import Checkpoint, Record, Stop, Wire
from fedvr._scenario.schedule import Schedule
from fedvr._scenario.section import Section


class Settings(Section):
    """The checked tables of one run."""

    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """All randomness is a function of it: the split, devices, sampling and compression."""
    data: Data
    split: Split
    model: Model
    method: MethodSettings
    schedule: Schedule
    devices: list[Device] = Field(default_factory=list)
    events: list[Event] = Field(default_factory=list)
    wire: Wire
    stop: Stop
    record: Record
    checkpoint: Checkpoint

    @model_validator(mode="before")
    @classmethod
    def _empty_tables(cls, tables: Any) -> Any:
        """A table that is left out is an empty one, so that errors name the missing key."""
        if not isinstance(tables, dict):
            return tables
        given = {str(key).lower() for key in tables}
        needed = [name for name, field in cls.model_fields.items() if field.is_required()]
        return {name: {} for name in needed if name not in given} | tables
