"""Every entry must pass, and must be able to fail. With `-s`, each prints its figures."""

import pytest
import torch

from tests.calibration.entries import LONG, QUICK, TAME
from tests.calibration.harness import LIMIT, TEMPERED, together
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.coordinates.noncentered_rows import NoncenteredRows
from torchmanifold_bayes.models.sweeps.plane_rotations import RotationSweep
from torchmanifold_bayes.parameters.charts import DecreasingPositive

ENTRIES = [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in LONG)]


@pytest.mark.parametrize("name", ENTRIES)
def test_the_joint_law_is_kept_and_a_tempered_likelihood_would_show(name, compiled):
    trial = (QUICK | LONG)[name]()
    print(f"\n{name}: {trial.error():.1f} standard errors, and {trial.error(TEMPERED):.1f} if tempered")
    assert trial.error() < LIMIT < trial.error(TEMPERED)


def fails(trial):
    print(f"\n{trial.error():.1f} standard errors")
    return trial.error() > LIMIT


@pytest.mark.slow
def test_a_tempered_density_fails():
    assert fails(together(M.PPCA(5, 2, priors=TAME), 12, power=TEMPERED))


@pytest.mark.slow
def test_a_tempered_sweep_fails(monkeypatch, compiled):
    build = RotationSweep.__init__

    def tempered(self, basis, rows, *rest):
        build(self, basis, round(TEMPERED * rows), *rest)
        self.values = TEMPERED * self.values

    monkeypatch.setattr(RotationSweep, "__init__", tempered)
    assert fails(QUICK["PPCA sweep"]())


def test_a_dropped_jacobian_fails(monkeypatch):
    monkeypatch.setattr(DecreasingPositive, "log_measure", lambda self, raw: raw[..., :1])
    assert fails(QUICK["PPCA"]())


@pytest.mark.slow
def test_a_dropped_jacobian_of_noncentred_rows_fails(monkeypatch, compiled):
    whole = NoncenteredRows.decode
    monkeypatch.setattr(NoncenteredRows, "decode", lambda self, even: (whole(self, even)[0], 0.0))
    assert fails(LONG["non-centred rows"]())


@pytest.mark.slow
def test_a_dropped_prior_fails(monkeypatch):
    whole = M.PPCA._log_prior
    monkeypatch.setattr(
        M.PPCA, "_log_prior", lambda self, values, priors: whole(self, values, priors | {"mean": None})
    )
    assert fails(QUICK["PPCA"]())


@pytest.mark.slow
def test_a_dropped_normaliser_fails(monkeypatch):
    whole = M.HierarchicalPPCA.joint_log_prior
    unnormalised = lambda self, values: whole(self, values) + 6 * torch.log(values["dispersion"])  # noqa: E731
    monkeypatch.setattr(M.HierarchicalPPCA, "joint_log_prior", unnormalised)
    assert fails(LONG["MACG hierarchy"]())
