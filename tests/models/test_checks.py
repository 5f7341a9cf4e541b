"""Posterior predictive checks, and multiple imputation."""

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy import stats

import torchmanifold_bayes as tmb
from tests.models.zoo import ZOO, truth_and_data
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, generator, independent_z, spiked, with_holes
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.workflows.rows import drawn_rows

SHORT = {"warmup": 100, "draws": 50, "starts": 1, **QUIET}
NAMES = list("abcdefgh")


@pytest.mark.parametrize(
    "name",
    ["factor", "robust", "mixed", "ordinal", "negative binomial", "adjusted counts", "cca", "macg", "hmm"],
)
def test_residuals_are_standard_normal_at_the_truth(name):
    model, data = truth_and_data(name, M.sample_prior(ZOO[name]().double(), draws=1, seed=0), 0, 2000)
    with torch.no_grad(), torch.random.fork_rng():
        torch.manual_seed(1)  # The data were drawn with 0.
        rows = drawn_rows(model, model.prepare(*data), False)
    numbers = torch.cat([rows.scores, rows.residuals], 1)
    assert (
        independent_z(torch.cat([numbers, numbers.square() - 1, numbers[:, 1:] * numbers[:, :1]], 1), 0.0)
        < LIMIT
    )


def frame(X):
    return pd.DataFrame(X.numpy(), columns=NAMES)


def counts(extra):
    return torch.poisson((spiked(200, 8, (9.0,)) * extra + 1).exp(), generator())


def with_column(X, values):
    X[:, 2] = values
    return X


MISFITS = {
    "unequal noise": lambda: (
        M.PPCA(8, 1),
        spiked(300, 8, (9.0,)) * torch.tensor([1, 1, 0.3, 1, 1, 1, 1, 1]),
        r"dispersion.*\bc\b.*FactorAnalysis",
    ),
    "too few factors": lambda: (
        M.FactorAnalysis(8, 1),
        spiked(300, 8, (9.0, 4.0)),
        "left over.*Raise the rank",
    ),
    "heavy tails": lambda: (
        M.FactorAnalysis(8, 1),
        spiked(400, 8, (5.0,)) / torch.rand(400, 1, generator=generator(3)).sqrt(),
        "Heavy tails.*RobustFactorAnalysis",
    ),
    "a wild row": lambda: (
        M.PPCA(8, 1),
        spiked(99, 8, (5.0,)).index_fill(0, torch.tensor(17), 15.0),
        r"Outlying rows.*\b17\b",
    ),
    "overdispersion": lambda: (
        M.ExponentialFamilyPCA(8, 1, "poisson"),
        counts(0.5) * 3,
        "Overdispersion.*negative_binomial",
    ),
    "too many zeros": lambda: (
        M.ExponentialFamilyPCA(8, 1, "poisson"),
        with_column(counts(0.1), torch.arange(200) % 2 * 6.0),
        r"zeros.*\bc\b",
    ),
}


@pytest.mark.parametrize("name", MISFITS)
def test_each_misfit_is_named_with_its_cure(name):
    model, X, words = MISFITS[name]()
    found = M.check_fit(tmb.sample(model, frame(X), **SHORT), frame(X), seed=0)
    assert pd.Series(found.problems, dtype=str).str.contains(words).any(), found
    assert found.to_pandas()["fails"].any()


def test_unequal_degrees_are_found():
    graph, model = nx.barabasi_albert_graph(80, 3, seed=0), M.NetworkEigenmodel(80, 1)
    for parameter in ("loadings", "eigenvalues"):
        getattr(model, parameter).requires_grad_(False)
    assert "node_effects=True" in M.check_fit(tmb.sample(model, graph, **SHORT), graph, seed=0).problems[0]


def test_unrelated_views_are_not_passed_as_related():
    views = spiked(40, 30, (9.0, 7.0, 5.0)), spiked(40, 30, (9.0, 7.0, 5.0), seed=1)
    assert "private_rank" in str(M.check_fit(tmb.sample(M.CCA([30, 30], 3), *views, **SHORT), *views, seed=0))


def alarms(name, fits, rows=60):
    prior = M.sample_prior(ZOO[name]().double(), draws=fits, seed=1)
    tables = (truth_and_data(name, prior, index, rows)[1] for index in range(fits))
    return sum(
        bool(M.check_fit(tmb.sample(ZOO[name](), *data, **SHORT), *data, seed=0).problems) for data in tables
    )


def test_data_from_the_model_raise_no_alarm(compiled):
    assert alarms("factor", 20) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["ppca", "robust", "mixed", "negative binomial", "ordinal", "cca", "probit", "mixture"]
)
def test_data_from_other_models_raise_no_alarm(name, compiled):
    print(f"\n{name}: {(count := alarms(name, 20))} of 20")
    assert count <= 1


@pytest.mark.slow
def test_rubins_rules_cover(compiled):
    """The slope of one column on another, where the response is lost whenever a third column is high."""
    weights, m, hits = torch.tensor([[1.5, 1.0, 1.2, 0.8]], **DOUBLE), 10, []
    for seed in range(60):
        X = torch.randn(100, 1, generator=generator(seed), **DOUBLE) @ weights
        X += torch.randn(100, 4, generator=generator(100 + seed), **DOUBLE)
        X[X[:, 2] > 0.3, 0] = torch.nan
        tables = torch.stack(M.imputations(tmb.sample(M.PPCA(4, 1), X, **SHORT), X, m, seed=seed))
        fits = [stats.linregress(table[:, 1], table[:, 0]) for table in tables]
        estimates = np.array(
            [[table[:, 0].mean(), fit.slope] for table, fit in zip(tables, fits, strict=True)]
        )
        within = np.array([tables[..., 0].var(1).mean() / 100, np.mean([fit.stderr**2 for fit in fits])])
        between = (1 + 1 / m) * estimates.var(0, ddof=1)
        reach = stats.t.ppf(0.9, (m - 1) * (1 + within / between) ** 2) * np.sqrt(within + between)
        hits.append(abs(estimates.mean(0) - [0.0, 0.75]) < reach)
    assert abs(np.mean(hits) - 0.8) < 3 * (0.8 * 0.2 / 120) ** 0.5, np.mean(hits, 0)


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow", "numpy", "tensor"])
def test_completed_tables_keep_their_type_and_their_observed_cells(kind):
    X = with_holes(spiked(30, 4))
    mixed = pd.DataFrame(
        {
            "size": X[:, 0].float(),
            "count": X[:, 1].abs().round(),
            "yes": (X[:, 2] > 0).double() + 0 * X[:, 2],
            "id": X[:, 3],
        },
        index=[f"r{i}" for i in range(30)],
    ).astype({"count": "Int64", "yes": "boolean"})
    posterior = tmb.sample(
        M.ExponentialFamilyPCA(4, 1, ["gaussian", "poisson", "bernoulli", "gaussian"]), mixed, **BRIEF
    )
    numbers, shuffled = mixed.to_numpy(float, na_value=np.nan), mixed[["id", "yes", "size", "count"]]
    given = {
        "pandas": shuffled,
        "polars": pl.from_pandas(shuffled),
        "arrow": pa.Table.from_pandas(shuffled, preserve_index=False),
        "numpy": numbers,
        "tensor": torch.tensor(numbers),
    }[kind]
    first, second = M.imputations(posterior, given, 2, seed=0)
    assert type(first) is type(given)
    if kind == "pandas":
        assert first.dtypes.equals(given.dtypes) and first.index.equals(given.index)
    if kind in ("polars", "arrow"):
        assert first.schema == given.schema
        first, second = first.to_pandas(), second.to_pandas()
    first, second = (
        np.asarray(t[list(mixed)].astype(float) if hasattr(t, "columns") else t) for t in (first, second)
    )
    gaps = np.isnan(numbers)
    assert (
        np.isfinite(first).all()
        and (first == numbers)[~gaps].all()
        and (first != second)[gaps[:, 0], 0].all()
    )


def test_views_are_completed_together():
    views = tuple(with_holes(spiked(30, 6)).split([4, 2], 1))
    ((first, second),) = M.imputations(tmb.sample(M.CCA([4, 2], 1), *views, **BRIEF), views, 1, seed=0)
    assert first.isfinite().all() and second.shape == (30, 2)
