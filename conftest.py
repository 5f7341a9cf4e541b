from pathlib import Path

import matplotlib
import pytest
import torch
from hypothesis import settings

import torchmanifold_bayes as tmb

matplotlib.use("Agg")
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, max_examples=15, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    doctest_namespace.update(torch=torch, tmb=tmb)
    torch.manual_seed(0)
    # torch.compile turns these checks off for the rest of the process.
    torch.distributions.Distribution.set_default_validate_args(__debug__)


@pytest.fixture
def data_folder():
    folder = Path(__file__).parents[1] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets are not here")
    return folder


@pytest.fixture
def compiled(monkeypatch):
    """For tests of the compiled code itself, whichever way the suite is run."""
    monkeypatch.setenv("TMB_NATIVE", "1")
