import errno
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import LIMIT, QUIET, Density, Direction, spiked, with_holes, worst_z
from torchmanifold_bayes import native
from torchmanifold_bayes.inference.mcmc import base
from torchmanifold_bayes.inference.mcmc.driver import checkpoint
from torchmanifold_bayes.inference.mcmc.driver.draws import DrawStore
from torchmanifold_bayes.inference.mcmc.driver.run import Run
from torchmanifold_bayes.inference.mcmc.driver.stopping import Plan
from torchmanifold_bayes.posterior.storage import read_tree

OPTIONS = {"chains": 2, "warmup": 20, "draws": 12, **QUIET}
RUNS = {
    "sweep": lambda: ((tmb.models.PPCA(6, 2), spiked()), {}),
    "wide": lambda: ((tmb.models.PPCA(30, 2), spiked(8, 30)), {}),
    "gaps": lambda: ((tmb.models.FactorAnalysis(40, 3), with_holes(spiked(1500, 40))), {}),
    "sweep with gaps": lambda: ((tmb.models.PPCA(40, 3), with_holes(spiked(1500, 40))), {}),
    "hmc": lambda: ((tmb.models.PPCA(6, 2), spiked()), {"kernel": tmb.kernels.GeodesicHMC()}),
    "horseshoe with gaps": lambda: ((tmb.models.SparsePCA(6, 2), with_holes(spiked())), {}),
    "kle": lambda: ((tmb.models.KarhunenLoeve(30, 2), spiked(8, 30)), {}),
    "nuts": lambda: ((Direction(), Direction.data()), {"kernel": tmb.kernels.NUTS()}),
    "sghmc": lambda: ((Direction(), Direction.data()), {"kernel": tmb.kernels.SGHMC(steps=2)}),
    "blocks": lambda: (
        (Direction(), Direction.data()),
        {"kernel": tmb.kernels.Gibbs({"shift": tmb.kernels.Metropolis()})},
    ),
    "conway": lambda: ((tmb.models.SubspaceMixture(6, 2, method="conway"), spiked()), {}),
}


def same(first, second):
    torch.testing.assert_close((dict(first), first.stats), (dict(second), second.stats), atol=0, rtol=0)


def ppca(**options):
    return tmb.sample(tmb.models.PPCA(6, 2), spiked(), **(OPTIONS | options))


@pytest.mark.parametrize("name", RUNS)
def test_resuming_in_warm_up_or_sampling_is_bit_identical(name, tmp_path, monkeypatch):
    arguments, options = RUNS[name]()
    monkeypatch.setattr(base, "_BLOCK_SIZES", (5,))
    whole, tick = tmb.sample(*arguments, **options, **OPTIONS), Run._tick

    def crashing(self, phase, since):
        tick(self, phase, since)
        if self.iteration + self.store.count in (7, 25):
            raise SystemExit

    monkeypatch.setattr(checkpoint, "_PERIOD_SECONDS", 0.0)
    monkeypatch.setattr(Run, "_tick", crashing)
    for _ in range(2):
        with pytest.raises(SystemExit):
            tmb.sample(*arguments, checkpoint=tmp_path, **options, **OPTIONS)
    same(tmb.sample(*arguments, checkpoint=tmp_path, **options, **OPTIONS), whole)


def test_kill_9_loses_nothing(tmp_path):
    program = (
        "from tests.inference.test_checkpoint import *; torch.set_num_threads(1); checkpoint._PERIOD_SECONDS = 0.0;"
        f"ppca(draws=10**6, checkpoint={str(tmp_path)!r})"
    )
    with subprocess.Popen([sys.executable, "-c", program], cwd=Path(__file__).parents[2]) as child:
        while child.poll() is None and not (tmp_path / "draws-000009.npz").exists():
            time.sleep(0.01)
        child.kill()
    assert child.returncode == -9
    more = 120 * len(list(tmp_path.glob("draws-*.npz"))) if native.serves(spiked()) else 200
    same(ppca(draws=more, checkpoint=tmp_path), ppca(draws=more))


def test_a_finished_run_is_extended_and_a_foreign_one_refused(tmp_path):
    ppca(checkpoint=tmp_path)
    same(ppca(checkpoint=tmp_path, draws=30), ppca(draws=30))
    others = {
        "data": (tmb.models.PPCA(6, 2), spiked(seed=1)),
        "model": (tmb.models.PPCA(6, 2, shrinkage=True), spiked()),
    }
    for cause, arguments in others.items():
        with pytest.raises(ValueError, match=f"made with other {cause}"):
            tmb.sample(*arguments, checkpoint=tmp_path, **OPTIONS)
    for state in tmp_path.glob("*state.npz"):
        state.write_bytes(state.read_bytes()[:500])
    with pytest.raises(ValueError, match="truncated"):
        ppca(checkpoint=tmp_path)


def test_an_unseeded_call_on_a_module_that_starts_at_random_resumes(tmp_path):
    def run(draws):
        module = Density(lambda m: 3 * m.frame[0, 0], frame=tmb.stiefel(3, 2))
        return tmb.sample(module, checkpoint=tmp_path, **(OPTIONS | {"seed": None, "draws": draws}))["frame"]

    assert torch.equal(run(10), run(15)[:, :10])


def test_a_full_disk_leaves_the_last_good_checkpoint(tmp_path, monkeypatch):
    ppca(checkpoint=tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(tmb.InferenceWarning, match="No space left"):
        assert ppca(checkpoint=tmp_path, draws=20).draws == 20
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    monkeypatch.setattr(base, "_BLOCK_SIZES", (3,))
    expected, append = ppca(draws=9), DrawStore.append

    def interrupted(self, block):
        if self.count == 9:
            raise KeyboardInterrupt
        append(self, block)

    monkeypatch.setattr(DrawStore, "append", interrupted)
    with pytest.warns(tmb.InferenceWarning, match="Interrupted"):
        same(ppca(draws=100), expected)


def test_version_1_files_still_open(tmp_path):
    folder = Path(__file__).parents[1] / "data"
    saved = tmb.Posterior.load(folder / "posterior-v1.npz", tmb.models.PPCA(3, 1))
    X = torch.tensor(
        [[1.0, 2, 4], [2, 5, 7], [0, 1, -1], [3, 5, 9], [-2, -3, -5], [1, 1, 3]], dtype=torch.float64
    )
    shutil.copytree(folder / "checkpoint-v1", tmp_path / "run")
    resumed = tmb.sample(tmb.models.PPCA(3, 1), X, checkpoint=tmp_path / "run", **(OPTIONS | {"draws": 15}))
    assert torch.equal(resumed["noise"][:, :12], saved["noise"]) and resumed.draws == 15
    model = tmb.models.PPCA(3, 1)
    model.load_state_dict(torch.load(folder / "ppca-state-v1.pt", weights_only=True))
    assert (
        model.columns == ["a", "b", "c"] and model.noise < 1 and saved.expect(lambda m: m(X)).shape == (6, 1)
    )


def released_table(rows):
    """A checkpoint knows its data to the last bit, which another build of torch would round differently."""
    return torch.load(Path(__file__).parents[1] / "data" / "tables-v1.pt", weights_only=True)[rows]


RELEASED = {
    "default": lambda: ((tmb.models.PPCA(3, 1), released_table(20)), {}),
    "wide": lambda: ((tmb.models.PPCA(16, 2), released_table(6)), {"chains": 4}),
    "blocks-in-warm-up": lambda: (
        (Direction(), Direction.data()),
        {"kernel": tmb.kernels.Gibbs({"shift": tmb.kernels.Metropolis()}), "warmup": 60},
    ),
    "kle": lambda: ((tmb.models.KarhunenLoeve(16, 2), released_table(6)), {}),
}
"""The calls that wrote tests/data/interrupted-v1, each stopped after three draws or in mid warm-up."""


@pytest.mark.parametrize("name", RELEASED)
def test_an_interrupted_version_1_run_goes_on_under_the_same_call(name, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "data" / "interrupted-v1" / name, tmp_path / "run")
    identity = read_tree(tmp_path / "run" / "state.npz", "checkpoint")["identity"]
    earlier = [read_tree(path, "draws") for path in sorted((tmp_path / "run").glob("draws-*.npz"))]
    arguments, options = RELEASED[name]()
    resumed = tmb.sample(*arguments, checkpoint=tmp_path / "run", **options, **QUIET)
    assert (resumed.chains, resumed.info["method"]) == (identity["chains"], identity["kernel"])
    assert resumed.diagnose().converged and len(earlier) == (name != "blocks-in-warm-up")
    key = "shift" if "shift" in resumed else "noise"
    assert all(torch.equal(resumed[key][:, :3], draws[key]) for draws in earlier)
    fresh = tmb.sample(*arguments, **options, **QUIET)[key]
    assert worst_z(resumed[key], fresh.mean(), fresh.std() / 20) < LIMIT
    same(tmb.sample(*arguments, checkpoint=tmp_path / "run", **options, **QUIET), resumed)


def test_a_version_1_sghmc_run_is_extended(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "data" / "sghmc-v1", tmp_path / "run")
    earlier = read_tree(tmp_path / "run" / "draws-000000.npz", "draws")["noise"]
    options = {"kernel": tmb.kernels.SGHMC(batch_size=10), "chains": 2, "warmup": 10, "draws": 8, **QUIET}
    resumed = tmb.sample(tmb.models.PPCA(3, 1), released_table(20), checkpoint=tmp_path / "run", **options)
    assert torch.equal(resumed["noise"][:, :3], earlier) and resumed["noise"].diff(dim=1).abs().min() > 0


def test_version_1_files_keep_the_coordinates_that_they_were_made_in(tmp_path):
    """Then a bounded prior had no chart of its own, and torch's orthogonal weight was free numbers."""
    folder, options = Path(__file__).parents[1] / "data", {"chains": 2, "warmup": 20, "draws": 20, **QUIET}
    shutil.copytree(folder / "bounded-prior-v1", tmp_path / "run")
    earlier = read_tree(tmp_path / "run" / "draws-000000.npz", "draws")["noise"]
    model = tmb.models.PPCA(6, 2, priors={"noise": torch.distributions.Uniform(0.5, 2.0)})
    resumed = tmb.sample(model, released_table(30), checkpoint=tmp_path / "run", **options)["noise"]
    assert torch.equal(resumed[:, :10], earlier) and 0.5 < resumed.min() < resumed.max() < 2
    layer = torch.nn.utils.parametrizations.orthogonal(torch.nn.Linear(3, 2, False), orthogonal_map="cayley")
    saved = tmb.Posterior.load(folder / "orthogonal-posterior-v1.npz", layer)
    assert saved.apply(lambda module: module.weight).std((0, 1)).min() > 0.1


def test_a_version_1_position_in_other_coordinates_is_warmed_up_again(tmp_path):
    """Uneven factor analysis was standardised by other units, and its mean was not whitened."""
    shutil.copytree(Path(__file__).parents[1] / "data" / "uneven-factors-v1", tmp_path / "run")
    earlier = read_tree(tmp_path / "run" / "draws-000000.npz", "draws")["mean"]
    model, X = tmb.models.FactorAnalysis(6, 1), released_table(30) * torch.tensor([1, 1, 1, 1, 1, 64])
    options = {"checkpoint": tmp_path / "run", "chains": 2, "warmup": 60, "draws": 300, **QUIET}
    resumed = tmb.sample(model, X, **options)
    assert torch.equal(resumed["mean"][:, :5], earlier) and resumed.stats["acceptance"][:, 5:].mean() > 0.6
    assert worst_z(resumed["mean"], X.mean(0)) < LIMIT
    same(tmb.sample(model, X, **options), resumed)


def test_a_default_run_resumes_between_its_extensions(tmp_path, monkeypatch):
    arguments, extend = (tmb.models.PPCA(6, 2), spiked()), Plan.extend
    monkeypatch.setattr("torchmanifold_bayes.inference.mcmc.driver.stopping.ESS_LIMIT", 2500)
    whole = tmb.sample(*arguments, **QUIET)

    def crashing(self, posterior):
        extend(self, posterior)
        self.run.save(always=True)
        raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Plan, "extend", crashing)
        tmb.sample(*arguments, checkpoint=tmp_path, **QUIET)
    assert whole.chains * whole.draws > 2000
    same(tmb.sample(*arguments, checkpoint=tmp_path, **QUIET), whole)
