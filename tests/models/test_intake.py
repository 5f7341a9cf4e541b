"""Row labels, column names, graphs and likely slips, in every library's frames."""

import datetime
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import BRIEF, DOUBLE, QUIET, Density, spiked, with_holes
from torchmanifold_bayes import models as M

TINY = BRIEF | {"warmup": 2, "draws": 2}
ROWS = 40
IDS = [f"id{row}" for row in range(ROWS)]
SHUFFLE = np.random.default_rng(0).permutation(ROWS)
LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "pyarrow": pa.table}
every_library = pytest.mark.parametrize("make", LIBRARIES.values(), ids=LIBRARIES)


def frame(rows=ROWS, **changes):
    return pd.DataFrame(spiked(rows).numpy(), columns=list("abcdef")).assign(**changes)


def columns(order="abcdef", **changes):
    return {name: frame()[name].tolist() for name in order} | changes


def said_by(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function()
    return " ".join(str(w.message) for w in caught if w.category is tmb.InferenceWarning)


def said_of(table, model=None):
    return said_by(lambda: (model or M.PPCA(table.shape[1], 1)).prepare(table, fitting=True))


def test_cca_matches_rows_by_label():
    X = frame().set_axis(IDS)
    first, second = X[list("abc")], X[list("def")].assign(d=X["a"] + 0.1 * X["d"])
    found = [
        tmb.sample(M.CCA([3, 3], 1), first, view, **BRIEF).mean("correlations")
        for view in (second, second.iloc[SHUFFLE])
    ]
    assert found[0] > 0.6 and torch.equal(*found)


LABELS = pd.Series(["odd", "even", "even", "odd"] * 10, IDS)
NUMBERS = pd.Series(spiked(ROWS, seed=1)[:, 0].numpy(), IDS)
SECOND_ARGUMENTS = {
    "binary y": (lambda: M.SupervisedPCA(6, 1), LABELS),
    "continuous y": (lambda: M.SupervisedPCA(6, 1, response="continuous"), NUMBERS),
    "groups": (lambda: M.HierarchicalPPCA(6, 1, 2), LABELS),
    "classes": (lambda: M.SubspaceMixture(6, 2), LABELS),
    "sequences": (lambda: M.SubspaceHMM(6, 1, 2), LABELS),
    "offset": (lambda: M.ExponentialFamilyPCA(6, 1, "gaussian"), NUMBERS),
}


@pytest.mark.parametrize(("make", "second"), SECOND_ARGUMENTS.values(), ids=SECOND_ARGUMENTS)
def test_a_second_argument_is_matched_by_label(make, second):
    X, model = frame().set_axis(IDS), make()
    expected = model.prepare(X, second, fitting=True)[1]
    as_columns = second.to_frame(), second.to_numpy()[:, None], pl.DataFrame({"y": second.tolist()})
    for same in (
        second.iloc[SHUFFLE],
        second.to_frame().iloc[SHUFFLE],
        second.reset_index(drop=True),
        *as_columns,
    ):
        assert torch.equal(model.prepare(X, same, fitting=True)[1], expected)
    assert torch.equal(model.prepare(X.reset_index(drop=True), second)[1], expected)
    with pytest.raises(ValueError, match="row labels.*differ in.*'id0', 'stranger'"):
        model.prepare(X, second.rename({"id0": "stranger"}))
    twice = [*IDS[:-1], "id0"]
    assert torch.equal(model.prepare(X.set_axis(twice), second.set_axis(twice))[1], expected)
    with pytest.raises(ValueError, match="repeat.*id0"):
        model.prepare(X.set_axis(twice), second.set_axis(twice).iloc[SHUFFLE])
    with pytest.warns(tmb.InferenceWarning, match="matched by label"):
        shuffled = second.reset_index(drop=True).iloc[SHUFFLE]
        assert torch.equal(model.prepare(X.reset_index(drop=True), shuffled)[1], expected)


def test_offsets_are_matched_by_column_name():
    model, offsets = M.ExponentialFamilyPCA(6, 1, "gaussian"), frame() / 10
    for offset in (offsets, offsets.iloc[0]):
        expected = model.prepare(frame(), offset, fitting=True)[1]
        assert torch.equal(model.prepare(frame(), offset[list("fedcba")])[1], expected)


def test_a_users_module_gets_the_same_intake():
    x, y = NUMBERS, 3 * NUMBERS
    module = Density(lambda m, x, y: -(m.slope * x - y).square().sum(), slope=torch.zeros((), **DOUBLE))
    tmb.fit_map(module, x, y.iloc[SHUFFLE], **QUIET)
    assert module.slope.item() == pytest.approx(3)
    with pytest.warns(tmb.InferenceWarning, match="row labels of data.1."):
        tmb.fit_map(module, x, y.rename({"id0": "stranger"}), **QUIET)
    with pytest.raises(ValueError, match=r"data\[0\] has text, dates.*'day'"):
        tmb.fit_map(module, pl.DataFrame({"day": [datetime.date(2020, 1, 1)] * ROWS}), y, **QUIET)


@every_library
def test_every_librarys_frames_read_alike(make):
    model = M.PPCA(6, 2).double()
    tmb.fit_map(model, make(columns()), **QUIET)
    assert model.columns == list("abcdef")
    assert torch.equal(model(make(columns("fedcba"))), model(frame()))
    for cells in (
        [datetime.date(2020, 1, 1)],
        [datetime.datetime(2020, 1, 1)],
        [datetime.timedelta(1)],
        ["1"],
    ):
        with pytest.raises(ValueError, match="dates.*column 'c'"):
            model(make(columns(c=cells * ROWS)))
    holed = model.prepare(make(columns(a=[None, 1] * 20, b=[True, None] * 20)))[0]
    np.testing.assert_array_equal(holed[:2, :2], [[np.nan, 1], [1, np.nan]])
    supervised = M.SupervisedPCA(6, 1)
    labels = supervised.prepare(frame(), make({"y": ["b", None, "a", "a"] * 10})["y"], fitting=True)[1]
    assert supervised.classes == ["a", "b"] and labels[:3].tolist() == [1, -1, 0]


def test_names_are_learned_without_a_start_from_the_data():
    model = M.PPCA(6, 2).double()
    for table in (frame(), frame()[list("fedcba")]):
        tmb.fit_map(model, table, initialize=False, steps=2, **QUIET)
        assert model.columns == list("abcdef")


def test_numbered_columns_are_names_too():
    model, X = M.PPCA(6, 2).double(), pd.DataFrame(spiked().numpy())
    tmb.fit_map(model, X, **QUIET)
    for same in (X[[5, 4, 3, 2, 1, 0]], X.add_prefix("new"), pl.DataFrame(X.to_numpy()).lazy()):
        assert torch.equal(model(same), model(X))
    assert model.coordinates()["feature"] is None


def test_duplicate_names_are_refused():
    names = list("abcdea")
    for table in (frame().set_axis(names, axis=1), pa.table(list(columns().values()), names)):
        with pytest.raises(ValueError, match="duplicate.*'a'"):
            tmb.sample(M.PPCA(6, 1), table, **TINY)


@every_library
def test_estimators_keep_and_check_the_names(make):
    fitted = tmb.estimators.BayesianPCA(1, sample_options=TINY).fit(make(columns()))
    assert fitted.posterior_.summary("mean").labels[0] == "mean[a]"
    with pytest.raises(ValueError, match="same order"):
        fitted.transform(make(columns("fedcba")))
    with pytest.raises(ValueError, match="dates.*column 'c'"):
        fitted.fit(make(columns(c=[datetime.date(2020, 1, 1)] * ROWS)))
    with pytest.raises(ValueError, match="missing labels"):
        tmb.estimators.SubspaceClassifier().fit(frame(), make({"y": ["b", None] * 20})["y"])


def test_the_classifier_matches_rows_by_label():
    X = frame(a=(LABELS == "odd").to_numpy() * 50 + frame()["a"]).set_axis(IDS)
    fitted = tmb.estimators.SubspaceClassifier(sample_options=TINY).fit(X, LABELS.iloc[SHUFFLE])
    assert (fitted.predict(X) == LABELS).all() and fitted.score(X, LABELS.iloc[SHUFFLE]) == 1


def test_networks_come_as_graphs_and_labelled_frames():
    graph = nx.relabel_nodes(nx.karate_club_graph(), "n{}".format)
    counts, off = nx.to_pandas_adjacency(graph), ~np.eye(34, dtype=bool)
    poisson, probit = M.NetworkEigenmodel(34, 2, "poisson"), M.NetworkEigenmodel(34, 2)
    dashed = counts.astype(int).astype(str).where(off, "-")
    sparse = torch.tensor(counts.to_numpy()).to_sparse()
    for same in (
        sparse,
        counts.iloc[:, ::-1],
        counts.where(off, -0.5),
        counts.where(off, np.inf),
        dashed,
        graph,
    ):
        np.testing.assert_array_equal(
            poisson.prepare(same, fitting=True)[0].numpy()[off], counts.to_numpy()[off]
        )
    np.testing.assert_array_equal(poisson.prepare(counts.iloc[::-1, ::-1])[0], counts)
    np.testing.assert_array_equal(probit.prepare(graph)[0].numpy()[off], counts.to_numpy()[off] > 0)
    assert tmb.sample(probit, graph, **TINY).summary("loadings").labels[0] == "loadings[n0, 0]"
    with pytest.raises(ValueError, match="same nodes.*'n0', 'other'"):
        poisson.prepare(counts.rename(columns={"n0": "other"}))
    series = M.SubspaceHMM(34, 1, 2, "network").prepare([graph, counts.iloc[::-1]], fitting=True)[0]
    assert torch.equal(series[0][off], series[1][off])


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_sparse_tensors(layout):
    X = spiked().relu()
    dense, sparse = (tmb.sample(M.PPCA(6, 1), table, **TINY) for table in (X, X.to_sparse(layout=layout)))
    assert torch.equal(dense["scales"], sparse["scales"])


def test_a_view_of_one_column():
    X = spiked(300, 5, (4.0,))
    y = -X[:, 0] + 0.5 * X[:, 1] + spiked(300, 1, (1.0,), seed=1)[:, 0]
    signal = X @ torch.linalg.svd(X - X.mean(0), full_matrices=False)[2][0]
    expected = float(torch.corrcoef(torch.stack([signal, y]))[0, 1].abs())
    posterior = tmb.sample(
        M.CCA([1, 5], 1), pd.Series(y.numpy()), X, chains=4, warmup=100, draws=100, **QUIET
    )
    assert float(posterior.mean("correlations")) == pytest.approx(expected, abs=0.05)
    guess = posterior.thinned(20).expect(lambda model: model.predict(None, X)[0])[:, 0]
    assert torch.corrcoef(torch.stack([guess, y]))[0, 1] > expected - 0.02
    for route in (tmb.fit_map, tmb.fit_vi):
        route(M.CCA([5, 1], 1), X, y[:, None], steps=5, **QUIET)


@pytest.mark.parametrize("route", [tmb.sample, tmb.fit_map, tmb.fit_vi])
def test_a_copied_column_is_refused_where_it_would_stall(route):
    for model in (
        M.FactorAnalysis(6, 2),
        M.GrassmannFactorAnalysis(6, 2),
        M.ExponentialFamilyPCA(6, 2, "gaussian"),
    ):
        with pytest.raises(ValueError, match="column 'e' is a copy or rescaling of column 'b'"):
            route(model, frame(e=lambda X: 32 - 1.8 * X["b"]), **QUIET)
    with pytest.raises(
        ValueError, match="column 'f' is an exact linear function of column 'a', column 'c'\\."
    ):
        route(M.FactorAnalysis(6, 2), frame(f=lambda X: X["a"] + X["c"]).astype("float32"), **QUIET)


def test_other_dependent_columns_are_warned_of():
    total = frame(f=lambda X: X[list("abcde")].sum(axis=1))
    assert "column 'f' is an exact linear function" in said_of(total, M.FactorAnalysis(6, 2))
    for shape in ((20, 900), (60, 30), (5000, 300)):
        X = spiked(*shape)
        X[:, 17] = -X[:, 3]
        assert "column 17 is a copy or rescaling of column 3." in said_of(X)
    X = spiked(100, 30)
    X[:, 17] = X[:, 3]
    assert "column 17 is a copy or rescaling of column 3." in said_of(with_holes(X, 0.3))


def test_row_numbers_and_codes_are_warned_of():
    rng, counted = np.random.default_rng(0), np.arange(200.0)
    kept = np.sort(rng.choice(5000, 200, replace=False))
    for ids in (counted, 1001 + rng.permutation(counted), counted / counted.std(), kept):
        assert "column 'c' looks like a row number" in said_of(frame(200, c=ids))
    answers, coded = rng.integers(1, 6, 200), counted % 40 == 0
    for values, code in (
        (frame(200)["c"], -999),
        (answers, 99),
        (answers, -9),
        (answers % 2, 9),
        (100 + answers, 0),
    ):
        assert f"column 'c' holds {code} in 5 rows" in said_of(frame(200, c=np.where(coded, code, values)))
    X = spiked(30_000, 100)
    X[[7, 11], 42] = -9999
    assert "column 42 holds -9999 in 2 rows" in said_of(X)
    X[[6, 71], 42], X[[100, 29_999], 3] = torch.nan, 9999
    for table in (X, X.T.contiguous().T):
        assert "column 3 holds 9999 in 2 rows, column 42 holds -9999 in 2 rows" in said_of(table)


def test_ordinary_tables_get_no_warning():
    from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

    rng = np.random.default_rng(0)
    made = [
        rng.random((300, 40)),
        rng.integers(1, 6, (300, 40)),
        rng.poisson(0.3, (50, 300)),
        rng.standard_t(2, (50, 300)),
    ]
    for table in (*made, *(load().data for load in (load_wine, load_breast_cancer, load_diabetes))):
        assert said_of(table) == ""


def test_trends_ranks_and_designs_are_no_slips():
    rng = np.random.default_rng(0)
    population = (1e5 * np.exp(0.01 * np.arange(200) + rng.normal(0, 1e-4, 200))).round()
    ranks = {name: rng.permutation(200) for name in "abc"}
    for columns in ({"c": population}, ranks, {"c": rng.choice([0, 281, 365], 200)}):
        assert said_of(frame(200, **columns)) == ""
