"""A likelihood must add up over its rows."""

import pytest
import torch
from torch.distributions import Normal

import torchmanifold_bayes as tmb
from tests.support import BRIEF, DOUBLE, QUIET, generator

X = torch.randn(100, 1, generator=generator(), **DOUBLE)
Y = 3 * X[:, 0]
ROUTES = [
    lambda *args, **options: tmb.sample(*args, **BRIEF, **options),
    lambda *args, **options: tmb.sample(*args, kernel=tmb.kernels.SGHMC(), **BRIEF, **options),
    lambda *args, **options: tmb.fit_map(*args, **QUIET, **options),
    lambda *args, **options: tmb.fit_vi(*args, batch_size=10, **QUIET, **options),
]


def prior(net):
    return -net.weight.square().sum() / 200


def cells(net, x, y):
    return Normal(net(x), 1, validate_args=False).log_prob(y)


def line():
    return torch.nn.Linear(1, 1, False, **DOUBLE)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (cells, r"shape \(100, 100\).*broadcasting"),
        (lambda *args: cells(*args).sum(1), r"shape \(100,\).*broadcasting"),
        (lambda *args: cells(*args).sum(), r"shape \(\).*broadcasting"),
        (lambda net, x, y: cells(net, x, Y), r"shape \(100, 100\).*broadcasting"),
        (lambda net, x, y: cells(net, x, y[:, None]).mean(), r"shape \(\).*averages"),
        (lambda net, x, y: cells(net, x, y[:, None]).mean(0), r"shape \(1,\).*averages"),
        (lambda net, x, y: cells(net, x, y[:, None])[:, 0] / len(x), "averages"),
    ],
)
def test_slips_are_refused_on_every_route(likelihood, message):
    for route in ROUTES:
        with pytest.raises(ValueError, match=message):
            route(line(), X, Y, log_prob=(prior, likelihood))


@pytest.mark.parametrize("reduce", [lambda c: c, torch.sum, torch.flatten, lambda c: c.expand(-1, 3) / 3])
def test_forms_that_add_up_keep_working(reduce):
    net = line()
    tmb.fit_map(net, X, Y[:, None], log_prob=(prior, lambda *args: reduce(cells(*args))), **QUIET)
    assert net.weight.item() == pytest.approx(3, abs=0.01)


def test_a_whole_density_gets_a_warning():
    for reduce, y, message in ((torch.sum, Y, "broadcasting"), (torch.mean, Y[:, None], "averages")):
        with pytest.warns(tmb.InferenceWarning, match=f"log_prob.*{message}"):
            ROUTES[0](
                line(), X, y, log_prob=lambda *args, reduce=reduce: prior(args[0]) + reduce(cells(*args))
            )
