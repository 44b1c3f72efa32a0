"""Compile the labscript shot in the working folder: python headless_shot.py shot.py

It needs a process of its own, since labscript adds names to the builtins.
"""

import os
import runpy
import sys
from pathlib import Path


def refuse_daemon(*arguments, **options):
    raise RuntimeError("labscript tried to start a daemon")


if __name__ == "__main__":
    os.environ["READTHEDOCS"] = "1"  # or importing labscript starts a lock server that stays
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    import labscript_profile
    import zprocess

    labscript_profile.LABSCRIPT_SUITE_PROFILE = Path("profile").absolute()  # not the user's home
    zprocess.start_daemon = refuse_daemon
    sys.path.insert(0, str(Path.cwd()))
    try:
        runpy.run_path(sys.argv[1], run_name="__main__")
    finally:
        sys.excepthook = sys.__excepthook__  # labscript's own opens a window
