"""Finding the objects that a scenario names, and reporting their failures as one message."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fedvr import _plugins
from fedvr._errors import InputError, RunError


def resolve(key: str, value: Any) -> Any:
    """The object that `model.<key>` names, or is."""
    if not isinstance(value, str):
        return value
    if not _plugins.is_reference(value):
        raise InputError(
            f'model.{key} is "{value}", an object that was passed in Python; '
            'pass it again, or name it as "file.py:Name"'
        )
    found, rest = _plugins.load(value)
    if rest.strip():
        raise InputError(f'model.{key} is "{value}", but nothing may follow "file.py:Name"')
    return found


@contextmanager
def blamed(what: str, kind: type[Exception] = RunError, advice: str = "") -> Iterator[None]:
    """Turn an exception in a user's code into `kind`, with the line that raised it."""
    try:
        yield
    except InputError:
        raise
    except RunError as error:
        raise kind(f"{error}{advice}") from error.__cause__
    except Exception as error:
        package = str(Path(__file__).parents[1])
        frames = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if not frame.filename.startswith(package) and "-packages" not in frame.filename
        ]
        place = f" at {Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else ""
        raise kind(f"{what} failed{place}: {type(error).__name__}: {error}{advice}") from error
