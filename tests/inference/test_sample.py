"""What `sample` promises, and how it fails."""

import copy

import pytest
import torch
from torch import nn

import torchmanifold_bayes as tmb
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, Density, Tilted, spiked, worst_z
from torchmanifold_bayes.inference.mcmc.base import snapshot
from torchmanifold_bayes.inference.mcmc.kernels.hmc import HMCSampler


def scalar(function, start=0.0, dtype=torch.float64):
    return Density(function, x=torch.tensor(start, dtype=dtype))


def test_a_seed_fixes_the_result_and_nothing_else_changes():
    model, X = tmb.models.PPCA(6, 2), spiked()
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    first, second = (tmb.sample(model, X, **BRIEF) for _ in range(2))
    torch.testing.assert_close(dict(first), dict(second), atol=0, rtol=0)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    assert torch.equal(state, torch.get_rng_state()) and first["scales"].dtype == torch.float64
    assert first.info["gradients"] - first.info["warmup_gradients"] == first.stats["steps"].sum()


@pytest.mark.parametrize("chains", [1, 300])
def test_one_chain_or_hundreds_on_badly_scaled_normals(chains):
    sd = torch.tensor([1e-4, 1.0, 1e4], **DOUBLE)
    module = Density(lambda m: -((m.x - 5 * sd) / sd).square().sum() / 2, x=torch.zeros(3, **DOUBLE))
    standard = tmb.sample(module, chains=chains, draws=30 + 1500 // chains, **QUIET)["x"] / sd - 5
    assert worst_z(standard, 0.0) < LIMIT and worst_z(standard.square(), 1.0) < LIMIT


def test_keep_thin_and_refusal_of_too_many_draws():
    posterior = tmb.sample(tmb.models.PPCA(6, 2), spiked(), keep=["noise"], thin=3, **BRIEF)
    assert list(posterior) == ["noise"] and posterior.stats["steps"].min() >= 3
    with pytest.raises(ValueError, match="loadings.*was not stored"):
        posterior.expect(lambda m: m.noise)
    with pytest.raises(MemoryError, match="GiB.*keep"):
        tmb.sample(tmb.models.PPCA(6, 2), spiked(), draws=10**10, **QUIET)


def test_networks_with_tied_weights_buffers_and_fixed_parameters():
    net = nn.Sequential(
        nn.Sequential(tmb.nn.OrthogonalLinear(3, 3), nn.BatchNorm1d(3)),
        nn.Dropout(),
        nn.Linear(3, 3),
        nn.Linear(3, 3),
    )
    net[3].weight = net[2].weight
    net[3].bias.requires_grad_(False)
    x = torch.randn(10, 3)
    density = lambda m, x: -(m(x) - x).square().sum() - sum(p.square().sum() for p in m.parameters())  # noqa: E731
    with pytest.raises(ValueError, match=r"0\.1, 1 is dropout or batch norm.*eval"):
        tmb.sample(net, x, log_prob=density, **BRIEF)
    posterior = tmb.sample(net.eval(), x, log_prob=density, **BRIEF)
    assert {"0.0.weight", "2.weight"} <= set(posterior) and not {"3.weight", "3.bias"} & set(posterior)
    assert posterior.apply(lambda m: (m[2].weight - m[3].weight).abs().max()).max() == 0


def test_a_random_density_is_refused():
    with pytest.raises(ValueError, match="random"):
        tmb.sample(scalar(lambda m: torch.randn(()) - m.x.square()), **BRIEF)


def test_a_branch_falls_back_from_vmap():
    with pytest.warns(tmb.InferenceWarning, match="vmap cannot"):
        posterior = tmb.sample(
            scalar(lambda m: -m.x if m.x.item() > 0 else m.x, 1.0), chains=4, draws=300, warmup=60, **QUIET
        )
    assert worst_z(posterior["x"].abs(), 1.0) < LIMIT


@pytest.mark.parametrize(
    "wall",
    [
        lambda x: 0 * torch.linalg.cholesky(x.reshape(1, 1)).sum(),
        lambda x: 0 * x.log(),
        lambda x: torch.where(x > 0, 0, torch.inf),
    ],
)
def test_a_failure_in_one_chain_is_a_counted_rejection(wall):
    kernel = tmb.kernels.GeodesicHMC(step_size=0.4, trajectory_length=0.8)
    with pytest.warns(tmb.InferenceWarning, match="diverged"):
        posterior = tmb.sample(
            scalar(lambda m: wall(m.x) - m.x.square() / 2, 1.0),
            kernel=kernel,
            chains=8,
            warmup=40,
            draws=300,
            **QUIET,
        )
    assert posterior["x"].min() > 0 and worst_z(posterior["x"], (2 / torch.pi) ** 0.5) < LIMIT


@pytest.mark.parametrize(
    "term",
    [
        lambda x: torch.distributions.HalfNormal(1.0).log_prob(x),
        lambda x: torch.distributions.Exponential(x).log_prob(x / 2) - x.log(),
        lambda x: -nn.functional.binary_cross_entropy((-x.sqrt().pow(4) / 2).exp(), torch.ones_like(x)),
        lambda x: -torch.linalg.eigvals(x.sqrt().view(1, 1)).real.pow(4).sum() / 2,
        lambda x: -torch.linalg.lstsq(x.rsqrt().view(1, 1), x.new_ones(1, 1)).solution.pow(4).sum() / 2,
        lambda x: x.new_zeros(9)[x.sqrt().long().view(1)].sum() - x.sqrt().pow(4) / 2,
    ],
    ids=["value", "parameter", "cross-entropy", "eig", "lstsq", "index"],
)
@pytest.mark.filterwarnings("ignore::torchmanifold_bayes.InferenceWarning")
def test_a_value_that_torch_refuses_is_rejected_without_compiled_code(term, monkeypatch):
    monkeypatch.setenv("TMB_NATIVE", "0")
    kernel = tmb.kernels.GeodesicHMC(step_size=0.4, trajectory_length=0.8)
    module = scalar(lambda m: term(m.x), 1.0)
    posterior = tmb.sample(module, kernel=kernel, chains=4, warmup=20, draws=200, **QUIET)
    assert posterior["x"].min() > 0 and worst_z(posterior["x"], (2 / torch.pi) ** 0.5) < LIMIT


@pytest.mark.filterwarnings("ignore::torchmanifold_bayes.InferenceWarning")
def test_an_error_of_the_authors_own_ends_the_run():
    def density(module):
        if module.x < 0:
            raise RuntimeError("my own fault")
        return -module.x.square()

    with pytest.raises(RuntimeError, match="my own fault"):
        tmb.sample(scalar(density, 1.0), **QUIET)


def test_a_guide_that_crosses_a_bound_names_the_cure():
    module = scalar(lambda m: torch.distributions.Gamma(1.5, 1.0).log_prob(m.x), 1.0)
    with pytest.raises(ValueError, match="tmb.constrain"):
        tmb.fit_vi(module, **QUIET)


def test_an_improper_posterior_ends_and_is_named():
    module = Density(lambda m: -m.fine.square() + 0 * m.loose, fine=torch.zeros(()), loose=torch.zeros(()))
    with pytest.warns(tmb.InferenceWarning, match="improper in loose"):
        tmb.sample(module, kernel=tmb.kernels.GeodesicHMC(max_steps=8), **QUIET)


def test_bad_starts_are_named():
    with pytest.raises(ValueError, match="starting value of x,"):
        tmb.sample(Density(lambda m: m.x.log() - m.y.square(), x=torch.zeros(()), y=torch.zeros(())), **BRIEF)
    with pytest.raises(ValueError, match="start of x is not finite"):
        tmb.sample(scalar(lambda m: m.x, torch.nan), **BRIEF)
    with pytest.raises(ValueError, match="scalar"):
        tmb.sample(scalar(lambda m: m.x.repeat(2)), **BRIEF)


def test_warnings_name_precision_short_runs_and_undeclared_signs():
    with pytest.warns(tmb.InferenceWarning, match="precision"):
        tmb.sample(scalar(lambda m: 1e7 - m.x.square(), dtype=torch.float32), **BRIEF)
    with pytest.warns(tmb.InferenceWarning, match="effective sample size"):
        tmb.sample(Tilted(4, 2), **BRIEF)
    bimodal = Density(lambda m: 30 * m.frame[0, 0].square(), frame=tmb.stiefel(3, 1, **DOUBLE))
    bimodal.frame.data = torch.eye(3, **DOUBLE)[:, 1:2]
    with pytest.warns(tmb.InferenceWarning, match="ColumnSigns"):
        tmb.sample(bimodal, chains=16, starts=1, **QUIET)


@pytest.mark.slow
def test_warm_up_state_does_not_grow(monkeypatch):
    sizes, adapt = [], HMCSampler.adapt

    def watched(self, iteration, total):
        stats = adapt(self, iteration, total)
        sizes.append(
            sum(t.numel() for t in torch.utils._pytree.tree_leaves(snapshot(self)) if torch.is_tensor(t))
        )
        return stats

    monkeypatch.setattr(HMCSampler, "adapt", watched)
    module = Density(lambda m: -m.x.square().sum(), x=torch.zeros(100_000))
    tmb.sample(module, kernel=tmb.kernels.GeodesicHMC(max_steps=2), chains=2, warmup=60, draws=2, **QUIET)
    assert max(sizes) == max(sizes[:5]) < 20 * 100_000


def test_compile_falls_back_and_says_so(monkeypatch):
    def broken(function, **options):
        def call(*args):
            raise torch._dynamo.exc.TorchDynamoException("no compiler")

        return call

    monkeypatch.setattr(torch, "compile", broken)
    monkeypatch.setenv("TMB_NATIVE", "0")
    with pytest.warns(tmb.InferenceWarning, match="compile=True has no effect.*no compiler"):
        fallen = tmb.sample(Tilted(4, 2), compile=True, **BRIEF)
    assert torch.equal(fallen["frame"], tmb.sample(Tilted(4, 2), **BRIEF)["frame"])


@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda: (tmb.models.PPCA(6, 2), spiked()), lambda: (Tilted(4, 2),)])
def test_compiled_steps_follow_the_eager_ones(make, recwarn, monkeypatch):
    monkeypatch.setenv("TMB_NATIVE", "0")
    options = BRIEF | {"warmup": 0, "draws": 3}
    compiled, eager = (tmb.sample(*make(), compile=flag, **options) for flag in (True, False))
    assert not [w for w in recwarn if "compile=True" in str(w.message)]
    torch.testing.assert_close(dict(compiled), dict(eager))
