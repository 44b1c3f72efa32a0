"""Run a command, and print as JSON its output, wall time and peak memory.

This is a small process of its own because on Linux a child's peak starts at its parent's.
"""

import json
import subprocess
import sys
import time


def _peak_megabytes() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


if __name__ == "__main__":
    start = time.perf_counter()
    done = subprocess.run(sys.argv[1:], stdout=subprocess.PIPE, text=True, errors="replace")
    seconds = time.perf_counter() - start
    print(json.dumps({"output": done.stdout, "seconds": seconds, "megabytes": _peak_megabytes()}))
    sys.exit(done.returncode)
