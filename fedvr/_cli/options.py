"""The arguments and options that several commands share."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

ScenarioName = Annotated[
    str,
    Argument(metavar="SCENARIO", help="A scenario file, or a name from `fedvr list scenarios`."),
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Where to write. Default: a new folder under runs/.")
]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in method.uplink=natural."),
]
BackendName = Annotated[
    str | None, Option("--backend", metavar="local|ray", help="Where to run. Default: local.")
]
Address = Annotated[
    str | None,
    Option(
        metavar="HOST:PORT", help="A Ray cluster to join. Default: RAY_ADDRESS, or a private Ray."
    ),
]
Actors = Annotated[int | None, Option(metavar="N", help="Client actors on Ray.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what an earlier run left in DIR.")]


def fresh_folder(name: str) -> Path:
    """`runs/NAME`, or `runs/NAME-2` and so on if that exists."""
    folders = (Path("runs", name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in folders if not (folder.exists() or folder.is_symlink()))


@contextmanager
def reserved_folder(name: str) -> Iterator[Path]:
    """A fresh folder that no command started at the same time can pick. It goes if left empty."""
    had_runs = Path("runs").exists()
    while True:
        folder = fresh_folder(name)
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        except OSError:
            pass  # the run says why it cannot write there
        break
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()
            if not had_runs:
                folder.parent.rmdir()
