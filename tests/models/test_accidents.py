"""Tables as people save them: each gives the clean one's numbers, or a message with the cause and the cure."""

import io
import re
import subprocess
import sys
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch

import torchmanifold_bayes as tmb
from tests.support import BRIEF, QUIET
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.workflows.rows import drawn_scores

close = torch.testing.assert_close


def table(rows=40):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(rows, 1)) * [3, 2, 2, 1, 300] + rng.normal(size=(rows, 5)) * [1, 1, 1, 1, 99]
    return pd.DataFrame(values + [12, 9, 30, 5, 2000], columns=["pH", "salt", "iron", "clay", "sand"]).round(
        2
    )


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return call(), " ".join(str(warning.message) for warning in caught)
        except ValueError as error:
            return None, str(error)


def saved(X=None, **options):
    return (table() if X is None else X).to_csv(**{"index": False} | options)


def with_line(text, place):
    lines = saved().splitlines()
    return "\n".join([*lines[:place], text, *lines[place:]])


def with_cell(text):
    X = table().astype(object)
    X.loc[17, "iron"] = text
    return saved(X)


def formatted(pattern, old="", new="", **options):
    return saved(table().map(lambda x: pattern.format(x).translate(str.maketrans(old, new))), **options)


FILES = {
    "plain": (saved(), None),
    "windows": ("\ufeff" + saved(lineterminator="\r\n"), None),
    "quoted": (saved(quoting=1), None),
    "semicolons": (saved(sep=";"), "sep=';'"),
    "tabs": (saved(sep="\t"), r"sep='.t'"),
    "spaces": (saved(sep=" "), "spaces"),
    "semicolons and commas": (saved(sep=";", decimal=","), "sep=';'"),
    "decimal commas": (saved(decimal=","), r"'pH': row 0 holds '\d+,\d+'.*decimal=','"),
    "thousands": (formatted("{:,.2f}"), "'sand': row 0 .*thousands=','"),
    "thousands by spaces": (formatted("{:,.2f}", ",", " "), "thousands=' '"),
    "points and commas": (formatted("{:,.2f}", ",.", ".,"), "decimal=','"),
    "percentages": (formatted("{}%"), "unit or symbol"),
    "padded": (saved().replace(",", ", "), None),
    "units": (with_line("-,g/l,mg/kg,%,t", 1), r"row 0 holds.*skiprows=\[1\]"),
    "title": (with_line("Survey of 2024,,,,", 0), "title.*skiprows"),
    "bare title": (with_line("Survey of 2024", 0), "title.*skiprows"),
    "title and numbers": ("Run 4,,,,\n" + saved(header=[400, 450, 500, 550, 600]), "title"),
    "column numbers": (with_line("1,2,3,4,5", 1), "header of numbers"),
    "no header": (saved(header=False), "header=None"),
    "note": (with_line("Source: ours,,,,", 99), "row 40 .*skipfooter=1"),
    "total": (with_line(",".join(map(str, table().sum().round(1))), 99), "row 40 .*totals"),
    "total on top": (with_line(",".join(map(str, table().sum())), 1), "row 0 .*totals"),
    "mean": (with_line(",".join(map(str, table().mean().round(3))), 99), "row 40 .*averages"),
    "header twice": (with_line("pH,salt,iron,clay,sand", 20), "row 19 .*repeats the header"),
    "n.d.": (with_cell("n.d."), r"'iron': row 17 holds 'n.d.'.*na_values=\['n.d.'\]"),
    "below a limit": (with_cell("<0.05"), "row 17 holds '<0.05'"),
    "an index": (saved(index=True), "saved index|row number"),
    "a comma at the end": (saved(lineterminator=",\n"), "no header|no observed"),
    "correlations": (saved(table().corr().round(2)), "table_from_covariance"),
    "a triangle": (saved(table().cov().where(np.tri(5, dtype=bool))), "table_from_covariance"),
}


@pytest.mark.parametrize("reader", [pd.read_csv, pl.read_csv], ids=["pandas", "polars"])
@pytest.mark.parametrize("name", FILES)
def test_every_way_of_saving_ends_well(name, reader):
    text, words = FILES[name]
    try:
        X = reader(io.BytesIO(text.encode()))
    except (pl.exceptions.PolarsError, pd.errors.ParserError):
        pytest.skip("the reader itself refuses it")
    read, message = said(lambda: M.PPCA(5, 1).prepare(X, fitting=True)[0])
    if words is None and "stored as text" not in message:
        assert not message
        close(read, torch.tensor(table().to_numpy()))
    else:
        assert re.search(words or "astype", message), message


def test_one_column_is_not_only_told_to_lower_its_rank():
    for kind in (M.PPCA, M.FactorAnalysis, M.ExponentialFamilyPCA):
        with pytest.raises(ValueError, match="semicolons or tabs"):
            kind(1, 2)


def test_an_infinite_offset_names_its_row():
    Y = table().round().set_axis([f"site {row}" for row in range(40)])
    with pytest.raises(ValueError, match="offset.*-inf in row site 7"):
        M.ExponentialFamilyPCA(5, 1, "poisson").prepare(
            Y, pd.Series(0.0, Y.index).mask(Y.index == "site 7", -np.inf)
        )


WORDS = ["never", "seldom", "often"]
FAMILIES = ["ordinal", "ordinal", "categorical", "ordinal", "bernoulli"]


def items():
    codes = table().apply(lambda column: pd.qcut(column, 3, labels=False)).astype(float)
    codes["salt"], codes["sand"] = codes["salt"].clip(upper=1), codes["sand"].clip(upper=1)
    return codes.mask(np.random.default_rng(0).random(codes.shape) < 0.1)


def fitted_items(X):
    return tmb.sample(M.ExponentialFamilyPCA(5, 1, FAMILIES, n_categories=3), X, **BRIEF)


def test_codes_from_one_give_the_same_fit_and_come_back():
    zero, one = fitted_items(items()), fitted_items(items() + 1)
    close(dict(one), dict(zero))
    close(one.apply(lambda m: m.impute(items() + 1)), zero.apply(lambda m: m.impute(items())) + 1)
    close(one.predictive(9, seed=0), zero.predictive(9, seed=0) + 1)
    shift = one.expect(lambda m: m.expected(items() + 1)) - zero.expect(lambda m: m.expected(items()))
    close(shift, torch.tensor([1.0, 1, 0, 0, 1, 0]).double().expand_as(shift))
    assert one.info["coordinates"]["cut"][:2] == ["pH>1", "pH>2"]
    with pytest.raises(ValueError, match="has 0 in column"):
        one.module.impute(items())


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_answers_in_words_are_levels_and_come_back(library):
    X = items().apply(lambda c: pd.Categorical.from_codes(c.fillna(-1).astype(int), WORDS, ordered=True))
    plain = X.astype(object)
    X = X if library == "pandas" else pl.from_pandas(X).cast(pl.String).cast(pl.Enum(WORDS))
    posterior = fitted_items(X)
    close(dict(posterior), dict(fitted_items(items())))
    (filled,) = M.imputations(posterior, X, 1, seed=0)
    assert list(filled.dtypes) == list(X.dtypes) and set(filled["pH"]) == set(WORDS)
    assert posterior.info["coordinates"]["cut"][0] == "pH>never"
    again = M.ExponentialFamilyPCA(5, 1, FAMILIES, n_categories=3).double()
    again.load_state_dict(posterior.module.state_dict())
    close(again(plain), posterior.module(X))
    with pytest.raises(ValueError, match="'rarely' in column 'pH', row"):
        again(plain.replace("seldom", "rarely"))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_anndata_keeps_its_names(form):
    anndata, X = pytest.importorskip("anndata"), table().round().rename(index="cell {}".format)
    data = anndata.AnnData(form(X.to_numpy()), pd.DataFrame(index=X.index), pd.DataFrame(index=X.columns))
    posterior = tmb.sample(M.PPCA(5, 1), data, **BRIEF)
    close(dict(posterior), dict(tmb.sample(M.PPCA(5, 1), X, **BRIEF)))
    assert list(M.factors(posterior, data).to_pandas("scores", "mean").index) == list(X.index)
    close(posterior.module(data[:, ::-1]), posterior.module(X))
    topics = M.SphericalTopicModel(5, 2)
    assert topics.prepare(data, fitting=True)[0].is_sparse and topics.columns == list(X.columns)
    assert tmb.estimators.BayesianPCA(1, sample_options=BRIEF).fit(data).transform(data).shape == (40, 1)


def test_estimators_take_sparse_tables_and_empty_columns():
    X, options = table(), {"n_components": 1, "sample_options": BRIEF}
    dense = tmb.estimators.BayesianPCA(**options).fit_transform(X.to_numpy())
    close(tmb.estimators.BayesianPCA(**options).fit_transform(scipy.sparse.csr_array(X.to_numpy())), dense)
    with pytest.warns(tmb.InferenceWarning, match="no observed value in column 'iron'"):
        imputer = tmb.estimators.BayesianImputer(**options).fit(X.assign(iron=np.nan))
    gappy = X.mask(np.eye(40, 5, dtype=bool))
    filled, others = (
        imputer.transform(gappy),
        tmb.estimators.BayesianImputer(**options).fit(X.drop(columns="iron")),
    )
    close(np.delete(filled, 2, 1), others.transform(gappy.drop(columns="iron")))
    close(filled[:, 2], gappy["iron"].fillna(0).to_numpy().copy())
    assert imputer.interval(gappy).shape == (2, 40, 5) and np.isfinite(imputer.score(gappy))


@pytest.mark.parametrize("kind", ["hierarchical", "cca"])
def test_a_new_group_is_predicted_nearly_as_a_known_one(kind):
    X, groups = (lambda X: (X - X.mean()) / X.std())(table(160)), np.repeat(list("abcd"), 40)
    model = M.HierarchicalPPCA(5, 1, 3) if kind == "hierarchical" else M.CCA([3, 2], 1, n_groups=3)
    views = (lambda X: [X]) if kind == "hierarchical" else lambda X: [X.iloc[:, :3], X.iloc[:, 3:]]
    posterior = tmb.sample(
        model, *views(X[:120]), groups[:120], chains=2, warmup=60, draws=30, starts=1, **QUIET
    )
    new = views(X[120:].assign(pH=np.nan))
    with pytest.warns(tmb.InferenceWarning, match="'d'"):
        guess = posterior.expect(lambda m: m.impute(*new, groups[120:]))[:, 0].numpy()
    assert np.mean((guess - X["pH"][120:]) ** 2) < 0.4
    known, unknown = (posterior.log_likelihood(*new, [label] * 40).mean() for label in "ad")
    assert abs(unknown - known) < 0.5
    assert np.corrcoef(*(M.mean_scores(posterior, *new, [label] * 40)[:, 0] for label in "ad"))[0, 1] > 0.95
    drawn = (drawn_scores(posterior.module, posterior.module.prepare(*new, [g] * 40), False) for g in "ad")
    assert np.corrcoef(*(scores.detach()[:, 0] for scores in drawn))[0, 1] > 0.5


def test_what_a_graph_has_that_the_model_lacks_is_named():
    graph = nx.path_graph(6)
    nx.set_edge_attributes(graph, {edge: edge[0] + 0.5 for edge in graph.edges}, "weight")
    lonely = nx.union(nx.path_graph(5), nx.empty_graph(["alone"]))
    for X, words in (
        (graph, "weights.*ignored"),
        (lonely, "alone.*node_effects"),
        (nx.path_graph(6, nx.DiGraph), "directed"),
    ):
        assert re.search(words, said(lambda X=X: M.NetworkEigenmodel(6, 1).prepare(X, fitting=True))[1])


@pytest.mark.parametrize("kind", [M.PPCA, M.FactorAnalysis])
def test_float32_far_from_zero_gives_the_same_answer(kind):
    X = table(100).to_numpy()[:, :4]
    near, far = (tmb.sample(kind(4, 1), (X + shift).astype(np.float32), **QUIET) for shift in (0, 1e6))
    assert far.diagnose().converged
    for name in ("scales", "noise"):
        assert ((far.mean(name) - near.mean(name)).abs() < 0.4 * near[name].std((0, 1))).all()


HUGE = """
import resource, networkx, scipy.sparse, torch, torchmanifold_bayes as tmb
resource.setrlimit(resource.RLIMIT_AS, (7 * 2**30,) * 2)
M, X, nodes = tmb.models, torch.randn(600, 50), 100_000
for call in (
    lambda: tmb.sample(M.PPCA(50, 5), X, chains=10**6),
    lambda: tmb.sample(M.PPCA(3, 1), X[:, :3], chains=10**6),
    lambda: tmb.sample(M.FactorAnalysis(50, 5), X, starts=10**6),
    lambda: tmb.sample(M.PPCA(50, 5), X, draws=10**8),
    lambda: tmb.sample(M.NetworkEigenmodel(nodes, 2), networkx.path_graph(nodes)),
    lambda: tmb.fit_map(M.NetworkEigenmodel(nodes, 2), scipy.sparse.eye(nodes)),
    lambda: tmb.sample(M.PPCA(nodes, 2), scipy.sparse.eye(nodes)),
):
    try:
        call()
    except MemoryError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
def test_what_cannot_fit_is_refused_by_name():
    lines = subprocess.run(
        [sys.executable, "-c", HUGE], capture_output=True, text=True, check=True, timeout=120
    ).stdout
    names = ["chains=", "chains=", "starts=", "draws", "n_nodes=", "n_nodes=", "X, made dense"]
    for line, name in zip(lines.splitlines(), names, strict=True):
        assert name in line and "the limit here is" in line


def test_a_stray_top_code_is_named():
    X = items().assign(pH=1.0 + np.arange(len(items())) % 2)
    X.iloc[7, 0] = 3
    model = M.ExponentialFamilyPCA(5, 1, FAMILIES, n_categories=3)
    assert "3 in column 'pH', row 7" in said(lambda: model.prepare(X, fitting=True))[1]
    X.iloc[:7, 0] = 3
    assert not said(lambda: model.prepare(X, fitting=True))[1]


def test_views_remember_their_levels():
    first = items().apply(lambda c: pd.Categorical.from_codes(c.fillna(-1).astype(int), WORDS, ordered=True))
    second = first.iloc[::-1].reset_index(drop=True).apply(lambda c: c.cat.reorder_categories(WORDS[::-1]))
    model, again = M.CCA([5, 5], 1), M.CCA([5, 5], 1)
    fitted = model.prepare(first, second, fitting=True)
    again.load_state_dict(model.state_dict())
    later = again.prepare(first.apply(lambda c: c.cat.reorder_categories(WORDS[::-1])), second.astype(object))
    torch.testing.assert_close(later, fitted, equal_nan=True)


def test_a_new_index_in_a_tensor_of_groups_is_warned_of_once():
    model, X = M.HierarchicalPPCA(5, 1, 3), table(4)
    with pytest.warns(tmb.InferenceWarning, match="groups holds 3") as caught:
        found = model.log_likelihood(*model.prepare(X, torch.arange(4)))
    assert len(caught) == 1
    with pytest.warns(tmb.InferenceWarning, match="'new'"):
        close(found, model.log_likelihood(X, [0, 1, 2, "new"]))
