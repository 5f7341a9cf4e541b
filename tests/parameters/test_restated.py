"""Calls that need help on their way to compiled code, against torch's own value and gradient."""

import pytest
import torch
from torch import linalg
from torch.nn.functional import gaussian_nll_loss

import torchmanifold_bayes as tmb
from tests.native.test_distributions import Unknown, require_compiled_and_right
from tests.support import DOUBLE, LIMIT, QUIET, Density, generator, worst_z

TABLE = torch.randn(4, 3, generator=generator(), **DOUBLE)


def gram(X):
    return X.T @ X + torch.eye(3)


CALLS = {
    "a variance for each cell": lambda X: gaussian_nll_loss(X, TABLE, X.exp(), full=True),
    "a variance for each row": lambda X: gaussian_nll_loss(X, TABLE, X[:, 0].exp(), reduction="sum"),
    "variances below the floor": lambda X: gaussian_nll_loss(X, TABLE, X.exp(), eps=1.0, reduction="none"),
    "masked_select": lambda X: X.masked_select(TABLE > 0).cumsum(0),
    "a mask that broadcasts": lambda X: X.masked_select(TABLE[0] > 0).cumsum(0),
    "masked_scatter": lambda X: X.masked_scatter(TABLE > 0, X.exp()).cumsum(0),
    "lu_solve": lambda X: linalg.lu_solve(*linalg.lu_factor(gram(X)), TABLE.T),
    "lstsq": lambda X: linalg.lstsq(X + TABLE, TABLE).solution,
    "cholesky_inverse": lambda X: linalg.cholesky(gram(X)).cholesky_inverse(),
    "of an upper root": lambda X: linalg.cholesky(gram(X), upper=True).cholesky_inverse(upper=True),
}


@pytest.mark.usefixtures("compiled")
@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", CALLS)
def test_a_call_is_compiled_and_right(name):
    require_compiled_and_right(Unknown(lambda x: CALLS[name](x.view(4, 3)).sin().sum()))


def test_a_negative_variance_is_rejected():
    """With these terms, a positive variance is Gamma(5/2, 1)."""

    def log_prob(module):
        x, zero = module.x, module.x.new_zeros(1)
        return x.square().log() - x.abs() - gaussian_nll_loss(zero, zero, x.view(1))

    draws = tmb.sample(Density(log_prob, x=torch.tensor(1.0)), **QUIET)["x"]
    assert draws.min() > 0 and worst_z(draws, torch.tensor(2.5)) < LIMIT
