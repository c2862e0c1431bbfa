"""Run one scenario, given as JSON, and print its summary with its time and peak memory."""

import json
import resource
import sys
import time
from pathlib import Path

import fedvr


def peak_bytes() -> int:
    # Linux lets getrusage inherit the parent's peak, but keeps this process's own in /proc.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    fedvr.run({"data": {"source": "synthetic:classification"}, "model": {"l2": 0.1}})
    resting, start = peak_bytes(), time.perf_counter()
    summary = fedvr.run(json.loads(sys.argv[1])).summary
    seconds = time.perf_counter() - start
    measured = {"seconds": seconds, "peak_bytes": peak_bytes(), "resting_bytes": resting}
    print(json.dumps(summary | measured))
