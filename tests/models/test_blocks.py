"""The fit of a large table by blocks: beside HMC, on every kind of data, and where it must not be taken."""

import functools
import pickle

import pandas as pd
import pytest
import scipy.sparse
import torch

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, QUIET, frames, generator, set_values, with_holes
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.blocks.fit import ColumnsAndRows
from torchmanifold_bayes.models.templates import latent

D = torch.distributions
BLOCKS = {"curvature": "blocks", **QUIET}


def counts(family="poisson", rows=300, columns=30, covariates=0):
    model = M.ExponentialFamilyPCA(columns, 2, family, trials=5, n_covariates=covariates).double()
    scales = torch.tensor([0.7, 0.45]) * columns**0.5
    truth = set_values(
        pickle.loads(pickle.dumps(model)), loadings=frames(columns, 2), scales=scales, mean=0.3
    )
    others = [5 + 3 * torch.randn(rows, covariates, generator=generator(1), **DOUBLE)] * bool(covariates)
    if covariates:
        set_values(truth, coefficients=0.05)
    others.append(0.3 * torch.randn(rows, 1, generator=generator(2), **DOUBLE))
    return model, (with_holes(truth.simulate(rows, *others, seed=0), 0.1), *others)


@functools.cache
def by_hmc(family, covariates):
    model, data = counts(family, covariates=covariates)
    return tmb.sample(model, *data, warmup=150, draws=300, starts=1, **QUIET)


def beside_hmc(family, covariates=0):
    """For each value: the shifts of its means in sds, as a root mean square, and the median ratio of its sds."""
    model, data = counts(family, covariates=covariates)
    exact, rough = by_hmc(family, covariates), tmb.fit_laplace(model, *data, **BLOCKS).sample(1000)
    signs, found = (exact.mean("loadings") * rough.mean("loadings")).sum(0).sign(), {}
    for name, draws in exact.items():
        own, sd = rough[name] * (signs if name in ("loadings", "scores") else 1), draws.std((0, 1))
        shift = (own.mean((0, 1)) - draws.mean((0, 1))) / sd
        found[name] = float(shift.square().mean().sqrt()), float((own.std((0, 1)) / sd).median())
    return found


@pytest.mark.parametrize(
    ("family", "covariates"), [("poisson", 0), ("binomial", 0), ("negative_binomial", 2)]
)
def test_its_draws_are_close_to_hmcs(family, covariates, compiled):
    for name, (shift, ratio) in beside_hmc(family, covariates).items():
        is_shared = name in ("scales", "typical_dispersion", "dispersion_spread")
        assert shift < (1.0 if is_shared else 0.3) and 0.7 < ratio < 1.15, (name, shift, ratio)


def test_without_its_expansion_the_scales_are_too_sure(monkeypatch, compiled):
    monkeypatch.setattr(ColumnsAndRows, "_expanded", lambda self, scores, columns, _: (scores, columns))
    assert beside_hmc("poisson")["scales"][1] < 0.7


def test_a_large_sparse_table_takes_it_and_the_module_gets_its_centre():
    model, (X, _) = counts(rows=2500, columns=40)
    X = X.nan_to_num(0.0)
    guide = tmb.fit_laplace(model, scipy.sparse.csr_matrix(X.numpy()), **QUIET)
    posterior = pickle.loads(pickle.dumps(guide)).sample(200)
    assert (
        guide.converged
        and posterior.info["route"] == "blocks"
        and "no Pareto" in str(posterior.summary("scales"))
    )
    mode = tmb.fit_map(model, X.to_sparse(), **QUIET)
    assert mode.converged and mode.steps < 100 and mode.log_prob == pytest.approx(model.log_prob(X).item())
    torch.testing.assert_close(model.scales.detach(), posterior.mean("scales"), rtol=0.02, atol=0)
    held = tmb.fit_laplace(model, X, initialize=False, steps=0, **QUIET).sample(200)
    torch.testing.assert_close(
        held["mean"].std((0, 1)).mean(), posterior["mean"].std((0, 1)).mean(), rtol=0.1, atol=0
    )
    with pytest.raises(ValueError, match="no density"):
        guide.elbo(X)


def test_its_draws_impute_as_hmcs_do(compiled):
    model, data = counts()
    rough = tmb.fit_laplace(model, *data, **BLOCKS).sample(40)
    filled = [
        each.expect(lambda module: module.impute(*data)) for each in (rough, by_hmc("poisson", 0).thinned(40))
    ]
    assert (filled[0] / filled[1]).log()[data[0].isnan()].abs().median() < 0.03
    assert not M.predictive_interval(rough, *data, seed=0).frac().any()


def test_mixed_labelled_columns_with_surplus_rank_and_an_empty_column():
    X = pd.DataFrame(counts(columns=12)[1][0].numpy(), columns=list("abcdefghijkl"))
    X["a"], X["b"] = (X["a"] > 1).astype(float), 0.0
    families = ["bernoulli", *["poisson", "negative_binomial"] * 5, "poisson"]
    model = M.ExponentialFamilyPCA(12, 7, families, priors={"dispersion": D.LogNormal(-1.0, 1.0)})
    guide = tmb.fit_laplace(model, X, **BLOCKS)
    posterior = guide.sample(50)
    assert guide.converged and all(value.isfinite().all() for value in posterior.values())
    assert posterior.summary("mean").labels[1] == "mean[b]" and posterior.mean("mean")[1] < -4


def test_too_few_sweeps_are_reported():
    model, data = counts()
    with pytest.warns(tmb.InferenceWarning, match="raise steps"):
        assert not tmb.fit_laplace(model, *data, steps=2, **BLOCKS).converged


class Tempered(M.ExponentialFamilyPCA):
    def row_log_likelihood(self, values, *summary):
        return super().row_log_likelihood(values, *summary) / 2


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (Tempered(30, 2, "poisson"), {}, "overrides .*row_log_likelihood"),
        (
            M.ExponentialFamilyPCA(30, 2, "poisson", priors={"scales": D.HalfNormal(1.0)}),
            {},
            "prior of scales",
        ),
        (M.ExponentialFamilyPCA(30, 2, "gaussian"), {}, "takes only"),
        (M.ExponentialFamilyPCA(30, 2, "poisson"), {"temperature": 0.5}, "temperature"),
        (M.PPCA(30, 2), {}, "no such fit"),
    ],
)
def test_it_is_refused_where_it_would_fit_another_density(model, options, reason):
    with pytest.raises(ValueError, match=reason):
        tmb.fit_laplace(model, counts()[1][0], **BLOCKS, **options)


@pytest.mark.filterwarnings("error")
def test_sampling_a_huge_table_says_so_before_it_is_read():
    with pytest.raises(tmb.InferenceWarning, match=r"roughly \d+ hours.*fit_laplace"):
        tmb.sample(M.ExponentialFamilyPCA(3000, 10, "poisson"), scipy.sparse.csr_matrix((40_000, 3000)))


def test_rows_that_are_integrated_in_chunks_give_the_same(monkeypatch):
    model, data = counts("negative_binomial", rows=20, covariates=1)
    whole = model.log_likelihood(*data), model.impute(*data)
    monkeypatch.setattr(latent, "_CHUNK", 200)
    torch.testing.assert_close((model.log_likelihood(*data), model.impute(*data)), whole)
