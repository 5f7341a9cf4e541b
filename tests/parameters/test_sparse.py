"""Densities that multiply their unknowns by a constant sparse matrix."""

import math

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.native.test_distributions import Unknown, require_compiled_and_right
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, generator, worst_z
from torchmanifold_bayes.parameters import sparse

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")
TABLE = torch.randn(5, 6, generator=generator(), **DOUBLE).relu() * torch.tensor([[1], [1], [0], [1], [1]])
MATRICES = {
    "coo": TABLE.to_sparse,
    "csr": TABLE.to_sparse_csr,
    "repeated entries": lambda: torch.sparse_coo_tensor(
        [[0, 4, 0], [1, 5, 1]], [1.0, 2, 3], (5, 6), check_invariants=True, **DOUBLE
    ),
}
PRODUCTS = {
    "left": lambda S, x: S @ x.view(6, 2),
    "right": lambda S, x: x[:10].view(2, 5) @ S,
    "vector": lambda S, x: S @ x[:6],
    "sparse.mm": lambda S, x: torch.sparse.mm(S, x.view(6, 2)),
    "transposed": lambda S, x: S.t().mm(x[:10].view(5, 2)),
}


class Smooth(torch.nn.Module):
    def __init__(self, matrix):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(6, **DOUBLE))
        self.register_buffer("matrix", matrix)

    def log_prob(self):
        return -((self.matrix @ self.x[:, None] - 1).square().sum() + self.x.square().sum()) / 2


@pytest.mark.usefixtures("compiled")
@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("product", PRODUCTS)
def test_a_product_is_compiled_and_has_torchs_value_and_gradient(product, matrix):
    S = MATRICES[matrix]()
    require_compiled_and_right(Unknown(lambda x: PRODUCTS[product](S, x).cumsum(0).sin().sum()))


@pytest.mark.usefixtures("compiled")
def test_a_wall_may_stand_beside_it():
    S = TABLE.to_sparse()
    require_compiled_and_right(
        Unknown(lambda x: x.new_tensor(-math.inf) if x[0] > 9 else (S @ x.view(6, 2)).sin().sum())
    )


@pytest.mark.parametrize("matrix", ["coo", "csr"])
def test_a_sparse_buffer_gives_the_gaussian_posterior(matrix):
    posterior = tmb.sample(Smooth(MATRICES[matrix]()), **QUIET)
    mean = torch.linalg.solve(TABLE.T @ TABLE + torch.eye(6), TABLE.sum(0))
    assert posterior.info["evaluation"] != "plain" and worst_z(posterior["x"], mean) < LIMIT


def test_a_product_of_too_many_terms_is_left_to_torch(monkeypatch):
    monkeypatch.setattr(sparse, "_MOST_TERMS", 3)
    with pytest.warns(tmb.InferenceWarning, match="vmap cannot batch"):
        tmb.sample(Smooth(TABLE.to_sparse()), **BRIEF)


@pytest.mark.parametrize("matrix", ["coo", "csr"])
def test_the_posterior_of_a_module_with_a_sparse_buffer_is_saved(matrix, tmp_path):
    posterior = tmb.sample(Smooth(MATRICES[matrix]()), **BRIEF)
    posterior.save(tmp_path / "first")
    tmb.Posterior.load(tmp_path / "first").save(tmp_path / "second")
    loaded = tmb.Posterior.load(tmp_path / "second", Smooth(MATRICES[matrix]()))
    torch.testing.assert_close(loaded.apply(lambda m: m.matrix @ m.x), posterior["x"] @ TABLE.T)
