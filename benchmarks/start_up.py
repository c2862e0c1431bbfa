"""How long the command takes, with warm caches."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Figure


def commands(folder: Path) -> Iterator[Figure]:
    program = Path(sys.executable).with_name("fedvr")
    for arguments, target in [(["--help"], 0.3), (["run", "quickstart"], 5)]:
        seconds = []
        with tempfile.TemporaryDirectory() as scratch:
            for _ in range(6):
                start = time.perf_counter()
                subprocess.run([program, *arguments], cwd=scratch, check=True, capture_output=True)
                seconds.append(time.perf_counter() - start)
        yield Figure(f"`fedvr {' '.join(arguments)}`", seconds[1:], target, unit=" s")
