"""Methods from outside the four papers, for comparison."""

from fedvr.methods.base import Method

BASELINES: dict[str, type[Method]] = {}
