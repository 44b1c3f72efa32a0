"""One side's process: a line of JSON in for each call, and a line out with its value and time."""

import gc
import importlib
import json
import os
import sys
import time
from types import ModuleType
from typing import Any

from .cases import Case


def _answer(side: ModuleType, request: dict[str, Any]) -> dict[str, Any]:
    function, case = getattr(side, request["function"]), Case(**request["case"])
    if request["timed"]:
        side.warm_up()  # every time, since another side has just had the processor's caches
        gc.collect()
    start = time.perf_counter()
    value = function(case, *request["arguments"])
    return {"seconds": time.perf_counter() - start, "value": value}


def main(name: str) -> None:
    # Solvers print from C, so the replies need a descriptor of their own.
    replies = os.fdopen(os.dup(1), "w", encoding="ascii")
    os.dup2(2, 1)
    for line in sys.stdin:
        try:
            side = importlib.import_module(f"{__package__}.sides.{name}")
            reply = _answer(side, json.loads(line))
        except Exception as error:  # whatever a side raises belongs in the report
            reply = {"failure": f"{type(error).__name__}: {error}"}
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
