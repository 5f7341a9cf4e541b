"""Models that users derive from ours, under today's names and the first release's."""

import pickle
from pathlib import Path

import pytest
import torch
from torch import distributions as D

import torchmanifold_bayes as tmb
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, assert_same_but_for_signs, spiked, worst_z
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models import variants


class Shift(M.Model):
    def __init__(self, n_features, priors=None):
        super().__init__(n_features, priors)
        self.add_parameter("mean", torch.zeros(n_features), axes=("feature",))

    def default_priors(self):
        return {"mean": D.HalfNormal(1.0)}

    def row_log_likelihood(self, values, X):
        return -(X - values["mean"].unsqueeze(1)).square().sum(-1) / 2


def test_a_users_model_gets_intake_priors_and_saving(tmp_path):
    X = pytest.importorskip("pandas").DataFrame({"a": [0.0], "b": [0.0]})
    posterior = tmb.sample(Shift(2), X, draws=300, starts=1, **QUIET)
    assert posterior.summary().labels == ["mean[a]", "mean[b]"] and not posterior.stats["divergent"].any()
    assert worst_z(posterior["mean"], torch.pi**-0.5) < LIMIT
    assert (
        worst_z(tmb.sample(Shift(2, {"mean": D.Normal(4.0, 1.0)}), X, draws=300, **QUIET)["mean"], 2.0)
        < LIMIT
    )
    posterior.save(tmp_path / "fit.npz")
    assert tmb.Posterior.load(tmp_path / "fit.npz", Shift(2)).module.columns == ["a", "b"]
    assert M.sample_prior(Shift(2), X, seed=0)["mean"].min() > 0


def test_a_likelihood_of_the_wrong_shape_is_named():
    class Averaged(Shift):
        def row_log_likelihood(self, values, X):
            return super().row_log_likelihood(values, X).mean(1)

    for route in (tmb.sample, tmb.fit_map, tmb.fit_vi):
        with pytest.raises(ValueError, match=r"must return \(chain, rows\)"):
            route(Averaged(6), spiked(), **QUIET)


def test_a_subclass_with_the_first_releases_names():
    from torchmanifold_bayes.models.gaussian import GaussianModel

    from torchmanifold_bayes.models.base import Model

    class OldShift(Model):
        def __init__(self):
            super().__init__(1, None)
            self._add("mean", torch.zeros(1))

        def _default_priors(self):
            return {"mean": D.Normal(4.0, 1.0)}

        def _log_likelihood(self, values, X):
            return -(X - values["mean"].unsqueeze(1)).square().sum(-1) / 2

    class Quiet(M.PPCA):
        def _default_priors(self):
            return super()._default_priors() | {"noise": D.LogNormal(-1.0, 0.001)}

    assert (
        worst_z(tmb.sample(OldShift(), torch.zeros(1, 1, **DOUBLE), draws=300, **QUIET)["mean"], 2.0) < LIMIT
    )
    assert (
        issubclass(Quiet, GaussianModel) and tmb.sample(Quiet(6, 2), spiked(), **BRIEF)["noise"].max() < 0.4
    )


def test_a_variant_is_the_same_by_name_or_as_an_object():
    for named, given in (
        (M.SparsePCA(5, 2, "cauchy", scale=0.1), M.SparsePCA(5, 2, variants.CauchyEntries(0.1))),
        (
            M.HierarchicalPPCA(5, 2, 2, prior="angles"),
            M.HierarchicalPPCA(5, 2, 2, prior=variants.AnglePrior()),
        ),
        (
            M.SubspaceHMM(5, 1, 2, "network", family="logit"),
            M.SubspaceHMM(5, 1, 2, variants.NetworkEmission("logit")),
        ),
        (M.CCA([3, 3], 1, n_groups=2), M.CCA([3, 3], 1, n_groups=variants.Groups(2))),
    ):
        data = named.simulate(4, seed=0)
        data = data if isinstance(data, tuple) else (data,)
        assert named.log_prob(*data) == given.log_prob(*data)


def test_modules_pickled_by_the_first_release_load():
    """Each is a module, its data, and the log density that it had then. The last is an estimator and its scores."""
    *modules, (estimator, X, expected) = pickle.loads(
        (Path(__file__).parents[1] / "data" / "modules-v1.pkl").read_bytes()
    )
    for module, data, log_prob in modules:
        assert module.log_prob(*data).item() == pytest.approx(log_prob)
        assert tmb.sample(module, *data, **BRIEF | {"warmup": 0, "draws": 2}).draws == 2
    assert estimator.transform(X) == pytest.approx(expected, abs=0.02)


def test_guides_pickled_by_the_first_release_load():
    """Each is a guide, and the draws that it gave then."""
    for saved in pickle.loads((Path(__file__).parents[1] / "data" / "guides-v1.pkl").read_bytes()):
        guide, expected = pickle.loads(saved)
        assert_same_but_for_signs(guide.sample(3, seed=1), expected)
        assert guide.elbo(*guide.objective.target.data).isfinite()
