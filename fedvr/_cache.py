"""Where downloads and reference optima are kept between runs."""

import os
from pathlib import Path


def cache_folder(name: str) -> Path:
    """A folder under `FEDVR_CACHE`, or else under the user's cache. It may not exist yet."""
    if chosen := os.environ.get("FEDVR_CACHE"):
        return Path(chosen).expanduser() / name
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fedvr" / name
