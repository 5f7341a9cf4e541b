"""Any real table."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmanifold_bayes as tmb
from tests.support import BRIEF, LIMIT, QUIET, spiked, worst_z
from torchmanifold_bayes import models as M

pd = pytest.importorskip("pandas")
MODELS = {
    "ppca": lambda d: M.PPCA(d, 2),
    "factor": lambda d: M.FactorAnalysis(d, 2),
    "grassmann": lambda d: M.GrassmannFactorAnalysis(d, 2),
    "sparse": lambda d: M.SparsePCA(d, 2),
    "gaussian slots": lambda d: M.ExponentialFamilyPCA(d, 2, "gaussian"),
    "kle": lambda d: M.KarhunenLoeve(d, 2),
    "mixture": lambda d: M.MixturePPCA(d, 2, 2),
    "hmm": lambda d: M.SubspaceHMM(d, 2, 2),
    "subspaces": lambda d: M.SubspaceMixture(d, 2),
}
every_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
TINY = BRIEF | {"warmup": 2, "draws": 2}


def frame(**changes):
    return pd.DataFrame(spiked(30).numpy(), columns=list("abcdef")).assign(**changes)


@every_model
def test_bad_tables_are_named(make):
    bad = {
        "text.*column 'c'": frame(c="x"),
        "dates.*column 'b'": frame(b=pd.Timestamp("2020-01-01")),
        "infinite value in column 'd'": frame(d=np.inf),
        "column 'e'": frame(e=np.nan),
        "transposed": frame().to_numpy().T,
    }
    for message, table in bad.items():
        with pytest.raises(ValueError, match=message):
            tmb.sample(make(6), table, **TINY)


@every_model
def test_awkward_tables_give_a_result_or_name_the_column(make):
    empty_row = frame()
    empty_row.iloc[3] = np.nan
    for table in (
        frame(c=1.0),
        frame(c=frame()["a"]),
        empty_row,
        np.tile(np.r_[np.eye(6), -np.eye(6)], (2, 1)),
        spiked(5, 12),
    ):
        try:
            posterior = tmb.sample(make(table.shape[1]), table, **TINY)
        except ValueError as error:
            assert "column '" in str(error)
        else:
            assert all(value.isfinite().all() for value in posterior.values())


@every_model
def test_columns_are_matched_by_name(make):
    model, table = make(6), frame()
    tmb.fit_map(model, table, steps=2, **QUIET)
    torch.testing.assert_close(model(table[list("fedcba")]), model(table))
    with pytest.raises(ValueError, match="differ in"):
        model(table.rename(columns={"a": "z"}))


@every_model
def test_a_start_follows_the_units(make):
    X, found = spiked(), []
    for scale, shift in ((1.0, 0.0), (1e6, 0.0), (1e-6, 0.0), (1.0, 1e6)):
        model = make(6).double()
        with torch.no_grad():
            model.initialize(X * scale + shift, generator=torch.Generator().manual_seed(0))
        dimension = 4 if isinstance(model, M.KarhunenLoeve) else 6
        found.append(model.log_likelihood(X * scale + shift).mean().item() + dimension * np.log(scale))
    assert found == pytest.approx([found[0]] * 4, abs=1e-4)


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_the_posterior_follows_the_units(scale, shift):
    plain, moved = (
        tmb.sample(M.PPCA(6, 2), X, chains=16, draws=150, **QUIET)["scales"]
        for X in (spiked(), spiked() * scale + shift)
    )
    assert worst_z(moved / scale, plain.mean((0, 1)), plain.std((0, 1)) / 30) < LIMIT


def test_the_largest_rank_works_and_the_next_names_the_limit():
    assert tmb.sample(M.PPCA(6, 5), spiked(), **TINY)["scales"].isfinite().all()
    with pytest.warns(tmb.InferenceWarning, match="fits X exactly"):
        assert tmb.sample(M.PPCA(12, 4), spiked(5, 12), **TINY)["scales"].isfinite().all()
    with pytest.raises(ValueError, match="limit is 4"):
        tmb.sample(M.PPCA(12, 5), spiked(5, 12), **TINY)
    with pytest.raises(ValueError, match="limit is 5"):
        M.PPCA(6, 6)


def test_every_kind_of_array_reads_alike():
    counts = np.random.default_rng(0).integers(2, size=(9, 4))
    frozen = counts.astype(float)
    frozen.flags.writeable = False
    holed = np.where(np.eye(9, 4), np.nan, counts)
    read = lambda table: M.PPCA(4, 1).prepare(table)[0].double().numpy()  # noqa: E731
    for table in (
        counts,
        counts.astype(bool),
        frozen,
        counts[::-1].copy()[::-1],
        counts.tolist(),
        torch.tensor(counts),
        counts.astype(">f8"),
    ):
        np.testing.assert_array_equal(read(table), counts)
    for table in (
        np.ma.masked_array(counts, np.eye(9, 4)),
        pd.DataFrame(holed).astype("Int64"),
        pd.DataFrame(holed).astype("boolean"),
    ):
        np.testing.assert_array_equal(read(table), holed)


@pytest.mark.parametrize("cell", [-1, 0.5])
def test_bad_counts_name_the_column(cell):
    table = frame().abs().round().assign(b=cell)
    for model in (M.ExponentialFamilyPCA(6, 1, "poisson"), M.SphericalTopicModel(6, 2)):
        with pytest.raises(ValueError, match="column 'b'"):
            tmb.sample(model, table, **TINY)


def test_string_labels():
    labels = ["odd", "even"] * 15
    for model in (M.SupervisedPCA(6, 1), M.HierarchicalPPCA(6, 1, 2), M.SubspaceMixture(6, 2)):
        assert tmb.sample(model, frame(), pd.Series(labels), **TINY).module.classes == ["even", "odd"]
    with pytest.raises(ValueError, match="3 distinct labels"):
        tmb.sample(M.SupervisedPCA(6, 1), frame(), ["a", "b", "c"] * 10, **TINY)


@given(
    st.integers(4, 30),
    st.integers(2, 12),
    st.sampled_from([torch.float32, torch.float64]),
    st.integers(-6, 6),
    st.booleans(),
)
def test_ppca_takes_any_shape_dtype_and_scale(rows, columns, dtype, power, hole):
    X = (spiked(rows, columns, (4.0,)) * 10.0**power).to(dtype)
    X[0, 0] = torch.nan if hole else X[0, 0]
    posterior = tmb.sample(M.PPCA(columns, 1), X, **TINY)
    assert posterior["noise"].dtype == dtype and 1e-3 < posterior["noise"].median() / 10.0**power < 20
    assert posterior.expect(lambda m: m.impute(X)).isfinite().all()
