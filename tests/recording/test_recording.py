"""A replay is the function, or is not used."""

import contextlib
import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import torchmanifold_bayes as tmb
from tests.native.test_interpreter import FUNCTIONS
from tests.support import (
    BRIEF,
    DOUBLE,
    LIMIT,
    QUIET,
    VALIDATES_UNSEEN,
    Density,
    Direction,
    generator,
    worst_z,
)
from torchmanifold_bayes.inference.mcmc.driver.run import Run
from torchmanifold_bayes.parameters import density as bridge
from torchmanifold_bayes.parameters.batched import value_and_slopes
from torchmanifold_bayes.parameters.target import Target
from torchmanifold_bayes.recording import Replay, Replayed, Unrecordable, record

POINTS = torch.randn(6, 5, 3, generator=generator(), **DOUBLE)
MORE = {
    "factorisations": lambda x: (
        torch.linalg.svdvals(x) + torch.linalg.eigvalsh(x.T @ x) + torch.linalg.qr(x)[1]
    ),
    "orders": lambda x: x.sort(0).values + x.max(1).values[:, None] + x.abs().lgamma(),
    "convolution": lambda x: nn.functional.conv1d(x.T[None], x[:2].T[None].expand(2, 3, 2)),
}


@pytest.mark.parametrize("name", FUNCTIONS | MORE)
def test_a_replay_matches_the_function_elsewhere(name):
    def function(x):
        return value_and_slopes(lambda leaves: (FUNCTIONS | MORE)[name](leaves[0]).sin(), [x])

    replay = Replay(record(function, [POINTS[0]]))
    torch.testing.assert_close([replay(x) for x in POINTS[1:]], [function(x) for x in POINTS[1:]])


def test_a_constant_that_is_changed_after_its_use_is_put_back():
    def function(x):
        constant = torch.ones(3, **DOUBLE)
        first = x * constant
        return [first + x * constant.add_(1)]

    replay = Replay(record(function, [POINTS[0]]))
    torch.testing.assert_close([replay(x)[0] for x in POINTS], list(3 * POINTS))


OUTLIVING = torch.zeros(())


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x if x.sum() > 0 else -x,
        lambda x: x * x[0, 0].item(),
        lambda x: x * (x.tolist()[0][0] > 100),
        lambda x: torch.from_numpy(x.numpy() * 2),
        lambda x: x[x > 0].sum(),
        lambda x: x.masked_select(x > 0).sum(),
        lambda x: torch.linalg.lstsq(x, x, driver="gelsd").solution,
        lambda x: x * torch.equal(x, x.flip(0)),
        lambda x: x + OUTLIVING.add_(0),
        lambda x: x.to_sparse().to_dense(),
    ],
)
def test_what_a_replay_could_get_wrong_is_refused(function):
    with pytest.raises(Unrecordable):
        record(lambda x: [function(x)], [POINTS[0]])
    replayed = Replayed(lambda x: [function(x)])
    assert all(torch.equal(replayed(x)[0], function(x)) for x in POINTS)


def test_python_state_and_changed_data_are_caught():
    calls, data = [], torch.ones(3)
    drifting, reading = (
        Replayed(lambda x: [x * len(calls.append(0) or calls)]),
        Replayed(lambda x: [x * (data + 1)]),
    )
    for index, x in enumerate(POINTS):
        assert torch.equal(drifting(x)[0], x * len(calls))
        data.add_(index > 3) if index > 3 else None
        assert torch.equal(reading(x)[0], x * (data + 1))
    assert (drifting.refusal, reading.refusal) == ("its replay differs", "its data change")


class Head(nn.Module):
    passes = 0

    def __init__(self, width):
        super().__init__()
        self.backbone = nn.Sequential(nn.Linear(4, 16), nn.LayerNorm(16), nn.ReLU(True), nn.Linear(16, width))
        self.backbone.requires_grad_(False)
        self.frame, self.shift = tmb.stiefel(width, 2), nn.Parameter(torch.zeros(2))
        self.backbone.register_forward_hook(lambda *_: setattr(Head, "passes", Head.passes + 1))

    def log_prob(self, X):
        return (
            -(self.backbone(X) @ self.frame - self.shift - X[:, :2]).square().mean()
            - self.shift.square().sum()
        )


@pytest.mark.parametrize("rows", [20, 20_000])
@pytest.mark.parametrize(
    "fit",
    [
        lambda *args, effort: tmb.sample(*args, chains=2, warmup=effort, draws=effort, **QUIET),
        lambda *args, effort: tmb.sample(
            *args,
            kernel=tmb.kernels.Gibbs({"shift": tmb.kernels.NUTS()}),
            chains=2,
            warmup=5,
            draws=effort,
            **QUIET,
        ),
        lambda *args, effort: tmb.fit_map(*args, steps=effort, **QUIET),
        lambda *args, effort: tmb.fit_map(*args, optimizer=torch.optim.Adam, steps=effort, **QUIET),
        lambda *args, effort: tmb.fit_vi(*args, steps=effort, particles=2, **QUIET),
    ],
    ids=["sample", "gibbs", "map", "adam", "vi"],
)
def test_a_frozen_backbone_does_not_run_for_each_gradient(fit, rows):
    module, X, passes = Head(5), torch.randn(rows, 4), []
    for effort in (10, 30):
        Head.passes = 0
        fit(copy.deepcopy(module), X, effort=effort)
        passes.append(Head.passes)
    assert passes[0] == passes[1] <= 20


def test_data_that_a_gibbs_block_changes_are_not_frozen_in():
    """x | y ~ N(y/2, 1/2) and y | x ~ N(x, 1), with y kept in the data."""
    y = torch.zeros((), **DOUBLE)
    module = Density(
        lambda m, y: -m.x.square() / 2 - (2 * y - 2 * m.x).square() / 8 - m.z.square(),
        x=y.clone(),
        z=y.clone(),
    )

    def redraw(values, stream):
        y.copy_(values["x"][0] + torch.randn((), generator=stream))
        return values["z"]

    draws = tmb.sample(
        module, y, kernel=tmb.kernels.Gibbs({"z": redraw}), chains=1, warmup=50, draws=800, **QUIET
    )
    assert worst_z(draws["x"].square(), 1.0) < LIMIT


def test_a_density_that_changes_late_is_followed_or_named(monkeypatch):
    centre, tick = [0.0], Run._tick
    module = Density(lambda m: -(m.x - centre[0]).square() / 2, x=torch.zeros((), **DOUBLE))

    def moving_at(phase):
        def moving(self, now, since):
            centre[0] = 3.0 if now == phase and self.iteration > 20 else centre[0]
            tick(self, now, since)

        centre[0] = 0.0
        monkeypatch.setattr(Run, "_tick", moving)
        return tmb.sample(module, chains=4, warmup=40, draws=300, **QUIET)

    assert worst_z(moving_at("warmup")["x"][:, 20:], 3.0) < LIMIT
    with pytest.warns(tmb.InferenceWarning, match="density changed.*TMB_RECORD=0"):
        moving_at("sampling")


def test_recording_can_be_switched_off(monkeypatch):
    monkeypatch.setenv("TMB_RECORD", "0")
    assert tmb.sample(Direction(), Direction.data(), **BRIEF).info["evaluation"] == "plain"


@pytest.mark.parametrize("family", ["auto", "low_rank"])
def test_the_optimisers_take_the_same_steps_with_and_without_it(family, monkeypatch):
    def fits():
        module = Direction()
        guide = tmb.fit_vi(module, Direction.data(), guide=family, steps=20, **QUIET)
        tmb.fit_map(module, Direction.data(), optimizer=torch.optim.Adam, steps=20, **QUIET)
        return pickle.loads(pickle.dumps(guide)).location.data, guide.losses, module.frame.data

    replayed = fits()
    monkeypatch.setenv("TMB_RECORD", "0")
    torch.testing.assert_close(replayed, fits())


class Hinged(torch.autograd.Function):
    """−(x − 10)² up to 4, and steeper beyond. Only its backward pass leaves torch."""

    @staticmethod
    def forward(x):
        return -((x - 10) ** 2) - 3 * (x - 4).relu() ** 2

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx, slope):
        (x,) = ctx.saved_tensors
        return slope * (-2 * (x - 10) - 6 * (x - 4) * torch.as_tensor(x.detach().numpy() > 4))


class BatchedHinged(Hinged):
    generate_vmap_rule = True


def in_another_thread(x):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: (x.detach() > 4).double()).result()


def hinge(is_past):
    return lambda m: -((m.x - 10) ** 2) - (is_past(m.x) * 3 * (m.x - 4) ** 2).sum()


@pytest.mark.parametrize(
    "density",
    [
        hinge(lambda x: torch.tensor([x > 4])),
        hinge(lambda x: torch.as_tensor(((x,),)) > 4),
        hinge(lambda x: x.new_tensor([x > 4])),
        hinge(lambda x: torch.DoubleTensor([x]) > 4),
        hinge(lambda x: torch.arange(2.0)[[(x > 4).long()], ...]),
        hinge(lambda x: x.detach().clone().apply_(lambda number: number > 4)),
        hinge(lambda x: "True" in repr(x > 4)),
        hinge(in_another_thread),
        lambda m: Hinged.apply(m.x),
        lambda m: BatchedHinged.apply(m.x),
    ],
)
def test_a_value_that_leaves_torch_is_not_frozen(density):
    module = Density(density, x=torch.zeros((), **DOUBLE))
    tmb.fit_map(module, **QUIET)
    assert module.x.item() == pytest.approx(5.5, abs=1e-3)


def test_an_autograd_function_is_refused_where_torch_cannot_watch_it(monkeypatch):
    monkeypatch.delattr(torch.overrides, "redispatch_function", raising=False)
    with pytest.raises(Unrecordable, match="cannot watch"):
        record(lambda x: value_and_slopes(lambda leaves: Hinged.apply(leaves[0]), [x]), [POINTS[0]])
    assert record(
        lambda x: value_and_slopes(lambda leaves: tmb.geometry.polar(leaves[0]), [x]), [POINTS[0]]
    ).steps


def halved_past_one(check):
    """A standard normal, with half its density wherever `check` raises."""

    def density(m):
        try:
            check(m.x)
        except (torch.linalg.LinAlgError, ValueError):
            return -m.x.square() / 2 - math.log(2)
        return -m.x.square() / 2

    return density


@pytest.mark.parametrize("start", [0.0, 2.0])
@pytest.mark.parametrize(
    "check",
    [
        lambda x: torch.linalg.cholesky((1 - x).reshape(1, 1)),
        lambda x: torch.distributions.Exponential(1 - x),
    ],
)
def test_an_error_that_the_density_catches_is_its_own_affair(check, start):
    module = Density(halved_past_one(check), x=torch.tensor(start, **DOUBLE))
    draws = tmb.sample(module, chains=8, warmup=60, draws=250, starts=1, **QUIET)["x"]
    tail = math.erfc(0.5**0.5) / 2
    assert worst_z(draws > 1, tail / (2 - tail)) < LIMIT < worst_z(draws > 1, tail)


def test_a_try_around_the_call_costs_nothing(compiled):
    module = Density(
        lambda m: sum(torch.distributions.Normal(x, 1.0).log_prob(0 * x) for x in m.x), x=torch.ones(2)
    )
    with contextlib.suppress(KeyError):
        evaluation = tmb.sample(module, **BRIEF).info["evaluation"]
    assert evaluation == "compiled" or not VALIDATES_UNSEEN


def test_a_block_does_not_replay_the_joint_density():
    """The two have the same names in the same order, and inputs of the same shapes."""
    module = Density(
        lambda m: (m.frame[:, 0] * m.shift).sum() - m.shift.square().sum(),
        frame=tmb.stiefel(3, 2, generator=generator(), **DOUBLE),
        shift=torch.ones(3, **DOUBLE),
    )
    joint = bridge.Density(Target(module, (), None, generator()), 2)
    joint(joint.start())
    block = joint.given(("frame",), joint.values(joint.start()))
    torch.testing.assert_close(block(block.start()), block.plain(block.start()))
