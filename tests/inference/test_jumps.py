"""A default run whose chains are in several modes joins them by jumps, with the right weights."""

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.inference.forced_jumps import forced_jumps
from tests.support import DOUBLE, LIMIT, QUIET, generator, set_values, spiked, with_holes, worst_z
from torchmanifold_bayes.inference.mcmc.driver import checkpoint
from torchmanifold_bayes.inference.mcmc.driver.checkpoint import last_whole_state
from torchmanifold_bayes.inference.mcmc.driver.run import Run
from torchmanifold_bayes.inference.mcmc.mode_jumping import proposal, regions
from torchmanifold_bayes.models.coordinates.flat_weights import FlatWeights
from torchmanifold_bayes.parameters.batched import Flattened
from torchmanifold_bayes.posterior.diagnostics import statistic

WEIGHTS, WIDTHS, SHAPES, CENTRES = torch.tensor(
    [[0.6, 0.3, 0.1], [1.0, 0.7, 1.4], [3.0, 8.0, 5.0], [0.0, -20.0, 20.0]], **DOUBLE
).unsqueeze(2)


def islands(x):
    """In each of three modes, the entries are scaled logs of gamma variables."""
    y = (x.unsqueeze(-2) - CENTRES) / WIDTHS
    entries = SHAPES * y - y.clamp_max(30).exp() - SHAPES.lgamma() - WIDTHS.log()
    return (entries.sum(-1) + WEIGHTS[:, 0].log()).logsumexp(-1)


class FlatIslands(Flattened):
    size = 5

    def flatten(self, values, anchors):
        return values["x"]

    def unflatten(self, vectors):
        return {"x": vectors}

    def log_prob(self, vectors, anchors):
        return islands(vectors)


class IslandDensity(tmb.BatchedDensity):
    def encode(self, values):
        """Chains start at zero, and are dealt to the modes."""
        dealt = (CENTRES + WIDTHS * SHAPES.log())[torch.arange(len(values["x"])) % 3]
        return {"x": torch.where(values["x"] == 0, dealt, values["x"])}

    def log_prob(self, values):
        return islands(values["x"])

    def flattened(self):
        return FlatIslands()


class Islands(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(5, **DOUBLE))

    def log_prob(self):
        return islands(self.x)

    def batched_density(self):
        return IslandDensity()

    def run_defaults(self):
        """The chains must meet the modes themselves."""
        return {"starts": 1}


def island_error(posterior):
    is_there = (posterior["x"].mean(2, keepdim=True) - CENTRES[:, 0]).abs() < 10
    return worst_z(is_there, WEIGHTS), worst_z(
        posterior["x"], WEIGHTS.T @ (CENTRES + WIDTHS * SHAPES.digamma())
    )


def test_modes_of_unlike_widths_get_their_weights():
    posterior = tmb.sample(Islands(), **QUIET)
    assert posterior.diagnose().converged and max(island_error(posterior)) < LIMIT
    assert posterior.info["modes"] == 3 and "between 3 modes" in str(posterior.summary())


@pytest.mark.slow
@pytest.mark.parametrize("term", ["log_volumes", "gain"])
def test_a_dropped_term_gives_wrong_weights(term, monkeypatch):
    build, anneal = proposal.ModeJump.__init__, proposal.ModeJump._anneal

    def without_volumes(self, *arguments):
        build(self, *arguments)
        self.log_volumes.zero_()

    if term == "gain":
        monkeypatch.setattr(proposal.ModeJump, "_anneal", lambda *arguments: (anneal(*arguments)[0], 0.0))
    else:
        monkeypatch.setattr(proposal.ModeJump, "__init__", without_volumes)
    assert max(island_error(tmb.sample(Islands(), **QUIET))) > LIMIT


def test_a_run_of_given_length_makes_no_jumps_and_warns():
    with pytest.warns(tmb.InferenceWarning, match="several modes"):
        assert "modes" not in tmb.sample(Islands(), draws=300, **QUIET).info


def test_a_random_walk_makes_no_jumps_and_says_why_it_stopped():
    with pytest.warns(tmb.InferenceWarning, match="stopped improving"):
        assert "modes" not in tmb.sample(Islands(), kernel=tmb.kernels.Metropolis(), **QUIET).info


@pytest.mark.slow
def test_a_run_that_is_killed_among_its_jumps_resumes_bit_for_bit(tmp_path, monkeypatch):
    whole, tick = tmb.sample(Islands(), **QUIET), Run._tick

    def crashing(self, phase, since):
        tick(self, phase, since)
        if self.jumps and self.store.count == 4:
            self.save(always=True)
            raise SystemExit

    monkeypatch.setattr(Run, "_tick", crashing)
    monkeypatch.setattr(checkpoint, "_PERIOD_SECONDS", 1e9)
    with pytest.raises(SystemExit):
        tmb.sample(Islands(), checkpoint=tmp_path, **QUIET)
    assert last_whole_state(tmp_path)["first_file"] == 1
    resumed = tmb.sample(Islands(), checkpoint=tmp_path, **QUIET)
    assert (
        torch.equal(resumed["x"], whole["x"])
        and resumed.info["discarded_draws"] == whole.info["discarded_draws"]
    )


def test_regions_are_found_only_where_chains_linger():
    noise = torch.randn(4, 1000, 60, generator=generator(), **DOUBLE)
    assert len(regions.find_regions(noise).places) == 1
    truth = (torch.arange(4000) // 700 % 2).view(4, 1000)
    shifted = noise + 1.5 * truth.unsqueeze(2)
    labels = regions.find_regions(shifted).of(shifted)
    assert torch.equal(labels == labels[0, 0], truth == 0) and regions.slowest_passage(labels) > 300


def test_the_flat_density_is_the_models_own_with_the_jacobian_that_differences_find():
    """Against coordinates that are orthonormal on the frames' manifold, where the model's density is stated."""
    model, table = tmb.models.FactorAnalysis(5, 3).double(), with_holes(spiked(20, 5)) * torch.arange(1, 6)
    model.initialize(table)
    flat, gaps = model.batched_density(table).flattened(), []
    start = flat.flatten(model.batched_values(), None).detach()
    for seed in range(3):
        anchor, point = start + 0.2 * torch.randn(2, flat.size, generator=generator(seed), **DOUBLE)
        vector = flat.flatten(flat.unflatten(point[None]), anchor)
        values, basis = {n: v[0] for n, v in flat.unflatten(vector).items()}, flat.tangents(anchor)
        moved = flat.unflatten(vector + 1e-6 * basis.T)
        moved["loadings"] *= (moved["loadings"] * values["loadings"]).sum(1, keepdim=True).sign()
        slopes = torch.cat([(moved[name] - values[name]).flatten(1) for name in values], 1) / 1e-6
        own = set_values(model, **values).log_prob(table) + torch.logdet(slopes @ slopes.T) / 2
        gaps.append(float(flat.log_prob(vector, anchor[None]) - own.detach()))
    assert max(gaps) - min(gaps) < 1e-3


def sizes(posterior):
    parts = [posterior["scales"].log(), posterior["noise"].log(), posterior["loadings"][..., 0].square()]
    return torch.cat([part.reshape(*part.shape[:2], -1) for part in (*parts, posterior["mean"])], 2)


def error_of_jumps(model, table, alone=True, route=None):
    """Against the model's plain kernel, which has its own tests."""
    plain = sizes(tmb.sample(model, table, draws=1500, chains=4, seed=1, progress=False))
    with forced_jumps(500 if alone else 250, alone):
        jumped = sizes(tmb.sample(model, table, draws=500, chains=8, route=route, **QUIET))
    return worst_z(jumped, plain.mean((0, 1)), statistic("mcse", plain, method="mean"))


def few_rows():
    return tmb.models.PPCA(6, 4), with_holes(spiked(16, 6, (9.0, 8.0, 5.0, 4.0)), 0.05)


@pytest.mark.slow
def test_jumps_alone_sample_ppca_and_need_the_volume_of_the_turns(monkeypatch):
    assert error_of_jumps(*few_rows()) < LIMIT
    monkeypatch.setattr(FlatWeights, "_log_orbit", lambda *_: 0.0)
    assert error_of_jumps(*few_rows()) > LIMIT


@pytest.mark.slow
def test_jumps_alone_sample_factors_in_uneven_units():
    table = spiked(80, 8, (7.0, 5.0)) * torch.logspace(-1, 1, 8) + 100
    assert error_of_jumps(tmb.models.FactorAnalysis(8, 2), table) < LIMIT


@pytest.mark.slow
def test_jumps_alternate_with_drawn_gaps_in_single_precision():
    table = with_holes(spiked(80, 8, (7.0, 5.0))).float()
    assert error_of_jumps(tmb.models.FactorAnalysis(8, 2), table, alone=False, route="augmented") < LIMIT
