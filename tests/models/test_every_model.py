"""What holds for all models."""

import math
import pickle

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.models.zoo import ZOO, example
from tests.support import BRIEF, QUIET, generator, spiked, with_holes
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.densities.plain import ModelDensity
from torchmanifold_bayes.parameters.density import Density
from torchmanifold_bayes.parameters.target import Target

# These have scores per row, their own sweeps or a centring step, and are tested apart.
SCORED = ("bernoulli", "negative binomial", "mixed", "ordinal", "supervised", "direct")
SPECIAL = (*SCORED, "kle", "ordered kle", "subspace mixture", "conway", "topics")
PLAIN = [name for name in ZOO if name not in SPECIAL]


@pytest.mark.parametrize("name", ZOO)
def test_every_route_runs_and_the_state_travels(name, tmp_path):
    model, data = example(name)
    posterior = tmb.sample(model, *data, **BRIEF)
    posterior.save(tmp_path / "fit.npz")
    loaded = tmb.Posterior.load(tmp_path / "fit.npz", ZOO[name]())
    torch.testing.assert_close(loaded.log_likelihood(*data), posterior.log_likelihood(*data))
    summary = posterior.summary(max_entries=1)
    assert {label.partition("[")[0] for label in summary.labels} == set(posterior)
    assert all(label in str(summary) for label in summary.labels)
    assert tmb.fit_vi(model, *data, steps=3, **QUIET).sample(5).draws == 5
    model = model.double()
    tmb.fit_map(model, *data, steps=20, **QUIET)
    twin = pickle.loads(pickle.dumps(model))
    torch.testing.assert_close(twin.log_prob(*data), model.log_prob(*data))
    inputs = (
        ()
        if "network" in name and "hmm" not in name or name == "probit"
        else data[:1]
        if name in ("supervised", "direct")
        else data
    )
    model = ZOO[name]().double() if name in SPECIAL[-3:] else model
    model(*inputs)[..., -1].square().sum().backward()
    assert any(p.grad is not None and p.grad.abs().sum() > 0 for p in model.parameters())


# The routes' tests cover the densities that have other coordinates.
OWN_COORDINATES = [name for name in PLAIN[1:] if name != "adjusted counts"]


@pytest.mark.parametrize("name", [*OWN_COORDINATES, "kle", "ppca with holes", "logit", "hmm in sequences"])
def test_the_batched_density_is_the_modules_own(name):
    model, data = example(
        {"ppca with holes": "ppca", "logit": "probit", "hmm in sequences": "hmm"}.get(name, name)
    )
    data = (*data, torch.arange(30) // 11) if name == "hmm in sequences" else data
    model = M.NetworkEigenmodel(8, 2, "logit") if name == "logit" else model
    if name in ("ppca with holes", "grassmann factor", "macg", "hmm"):
        data = (with_holes(data[0]), *data[1:])
    target = Target(model, data, None, generator())
    fast = Density(target, 2, target.module.batched_density(*target.data).for_optimizers())
    plain = Density(target, 2)
    position = [x + 0.1 * torch.randn_like(x) for x in plain.start()]
    position = [
        tmb.geometry.polar(x) if block.is_frame else x
        for x, block in zip(position, plain.blocks, strict=True)
    ]
    (value, gradient), (expected, slope) = fast(position), plain(position)
    for block, x, *pair in zip(plain.blocks, position, gradient, slope, strict=True):
        # A restatement need agree only on the manifold.
        torch.testing.assert_close(
            *(g - x @ (x.mT @ g + g.mT @ x) / 2 if block.is_frame else g for g in pair)
        )
    torch.testing.assert_close(value.diff(), expected.diff())


@pytest.mark.parametrize("name", ["factor", "grassmann factor", "horseshoe", "macg", "grouped cca"])
def test_a_samplers_coordinates_have_the_jacobian_that_they_claim(name):
    model, data = example(name)
    target = Target(model, (with_holes(data[0]), *data[1:]), None, generator())
    density, own = target.module.batched_density(*target.data), target.start_values(1)
    own = own | {"mean": own["mean"] + 1}
    values = density.encode(own)
    torch.testing.assert_close(density.decode(values, None), own)
    jacobians = (
        torch.autograd.functional.jacobian(
            lambda x, key=key: density.decode(values | {key: x}, None)[key], value
        )
        for key, value in values.items()
    )
    change = sum(j.reshape(math.isqrt(j.numel()), -1).slogdet()[1] for j in jacobians)
    torch.testing.assert_close(density.log_prob(values), density.for_optimizers().log_prob(own) + change)


def test_a_tight_mixture_keeps_its_digits_in_float32():
    target = Target(M.MixturePPCA(6, 2, 2), (spiked(200, 6, (500.0, 300.0)).float(),), None, generator())
    density, values = target.module.batched_density(*target.data), target.start_values(1)
    exact = {name: value.double() for name, value in values.items()}
    exact["loadings"] = tmb.geometry.polar(exact["loadings"])
    plain = ModelDensity(target.module, target.module.summarize_data(target.data[0].double()), 0)
    torch.testing.assert_close(density.log_prob(values), plain.log_prob(exact), atol=0.01, rtol=0)
