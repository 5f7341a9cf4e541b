"""Files that 01cf3cb wrote open whole."""

import gzip
import pickle
import shutil
from pathlib import Path

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.inference.test_modes import two_widths
from tests.released_calls import CHECKPOINTS, FEW
from tests.support import LIMIT, assert_same_but_for_signs, worst_z
from torchmanifold_bayes.posterior.storage import read_tree

FOLDER = Path(__file__).parent / "data" / "01cf3cb"


def table(key):
    return torch.load(FOLDER / "tables.pt", weights_only=True)[key].double()


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_keeps_its_draws_and_goes_on(name, tmp_path, compiled):
    make, key, options = CHECKPOINTS[name]
    shutil.copytree(FOLDER / "checkpoints" / name, tmp_path / "run")
    earlier = read_tree(tmp_path / "run" / "draws-000000.npz", "draws")
    options = FEW | options | {"draws": 150}
    resumed = tmb.sample(make(), table(key), checkpoint=tmp_path / "run", **options)
    # The sum is the same under any labels.
    watched = next(name for name in ("noise", "intercept", "mean") if name in earlier)
    old, new, fresh = (
        draws[watched].reshape(2, draws[watched].shape[1], -1).sum(2)
        for draws in (earlier, resumed, tmb.sample(make(), table(key), **options | {"seed": 1}))
    )
    torch.testing.assert_close(new[:, :4], old[:, :4])
    assert worst_z(new, fresh.mean(), fresh.std() / 5) < LIMIT and 0.5 < new.std() / fresh.std() < 2
    again = tmb.sample(make(), table(key), checkpoint=tmp_path / "run", **options)
    assert torch.equal(again[watched], resumed[watched])


def test_a_posterior_with_several_modes_opens():
    posterior = tmb.Posterior.load(FOLDER / "modes.npz", two_widths(0.7))
    assert [mode.weight for mode in posterior.modes()] == pytest.approx([0.7, 0.3], abs=0.03)
    assert posterior.diagnose().several_modes and "x" in str(posterior.summary())


def test_estimators_predict_as_they_did_and_fit_again_with_their_kernels():
    estimators, kernel = pickle.loads((FOLDER / "estimators.pkl").read_bytes())
    X = table("clusters").numpy()
    assert kernel == tmb.kernels.SGHMC(steps=3)
    for estimator, method, expected in estimators:
        assert getattr(estimator, method)(X) == pytest.approx(expected)
        assert estimator.fit(X, [0] * 25 + [1] * 25).posterior_.draws == 5


def test_guides_give_the_draws_that_they_did():
    for saved in pickle.loads(gzip.decompress((FOLDER / "guides.pkl.gz").read_bytes())):
        guide, expected = pickle.loads(saved)
        assert_same_but_for_signs(guide.sample(3, seed=1), expected)
        assert guide.elbo(*guide.objective.target.data).isfinite()
