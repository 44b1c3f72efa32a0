import os
from pathlib import Path

import pytest
from hypothesis import settings

from ocp.cli.main import main

os.environ["MPLBACKEND"] = "Agg"
# Subprocesses test this checkout too.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def ocp_cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder, and returns (exit code, output, messages)."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run
