import json
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["EPIOPT_DEBUG"] = "1"

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parent.parent


@pytest.fixture
def data(root):
    """Published data sets, which are kept beside the checkout and not in it."""
    folder = root.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the published data sets are not here")
    return folder


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Run the command line in an empty folder: (exit code, standard output or its JSON, standard error)."""
    from epiopt.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        code = main([str(word) for word in words])
        out, err = capfd.readouterr()
        return code, json.loads(out, parse_constant=pytest.fail) if "--json" in words else out, err

    return run
