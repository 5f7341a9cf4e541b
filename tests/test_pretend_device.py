"""Everything on a pretend CUDA device, and on a real one if there is one: its branches, its waits and its graphs."""

import copy
import math
import runpy
import sys
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch
from torch import distributions as D
from torch import nn

import torchmanifold_bayes as tmb
from tests.models.zoo import ZOO, example
from tests.nn import test_adapters as adapters
from tests.nn.test_real_layers import tiny_transformer
from tests.pretend_cuda import PretendCuda
from tests.support import LIMIT, QUIET, Density, Direction, spiked, with_holes, worst_z
from tests.test_devices import KERNELS, needs_cuda
from tests.watched_cuda import WatchedCuda
from torchmanifold_bayes.inference.mcmc.dynamics import flows
from torchmanifold_bayes.inference.mcmc.dynamics.integrator import Hamiltonian
from torchmanifold_bayes.inference.mcmc.kernels.hamiltonian import HamiltonianSampler
from torchmanifold_bayes.inference.modes import climbing
from torchmanifold_bayes.inference.modes.landscape import Landscape
from torchmanifold_bayes.inference.modes.peaks import find_peaks
from torchmanifold_bayes.inference.modes.search import default_starts
from torchmanifold_bayes.inference.modes.starts import dispersed_starts
from torchmanifold_bayes.inference.objective import Objective
from torchmanifold_bayes.parameters import masks
from torchmanifold_bayes.parameters.routes import GENERAL
from torchmanifold_bayes.parameters.start_checks import checked
from torchmanifold_bayes.parameters.target import Target
from torchmanifold_bayes.recording import Replay, Replayed, cuda_graphs

FEW = {"chains": 2, "warmup": 0, "draws": 3, "starts": 1, **QUIET}
BY_SWEEPS = ("kle", "ordered kle", "subspace mixture", "conway", "topics")


@pytest.fixture(params=["pretend", pytest.param("cuda", marks=needs_cuda)])
def on_device(request):
    return PretendCuda if request.param == "pretend" else WatchedCuda


@pytest.fixture
def device(on_device):
    with on_device() as watched:
        yield watched


def waits_in(device, monkeypatch, owner, method):
    """For each call from now on, what waited."""
    calls, plain = [], getattr(owner, method)

    def watched(*args, **options):
        before = len(device.waits)
        result = plain(*args, **options)
        calls.append(device.waits[before:])
        return result

    monkeypatch.setattr(owner, method, watched)
    return calls


def test_the_device_refuses_mixed_tensors_and_counts_reads(device):
    there, here = torch.ones(3, device="cuda"), torch.ones(3)
    assert there.is_cuda and (there * 2).device.type == "cuda" and here.is_cpu and not device.waits
    for call in (
        lambda: there + here,
        there.numpy,
        lambda: torch.rand(2, device="cuda", generator=torch.Generator()),
    ):
        with pytest.raises((RuntimeError, TypeError), match="cuda|device"):
            call()
    for call in (
        there.sum().item,
        there.tolist,
        there.cpu,
        here.cuda,
        lambda: there[there > 0],
        there.diag().inverse,
    ):
        device.waits.clear()
        call()
        assert device.waits


@pytest.mark.parametrize("name", ZOO)
def test_models_run_and_no_trajectory_waits(name, device, monkeypatch):
    module, data = example(name)
    dtype = torch.float32 if list(ZOO).index(name) % 2 else torch.float64
    data = [part.to(dtype) if part.is_floating_point() else part for part in data]
    calls = waits_in(device, monkeypatch, Hamiltonian, "transition")
    posterior = tmb.sample(module.to("cuda", dtype), *data, **FEW)
    assert all(value.is_cpu and value.isfinite().all() for value in posterior.values())
    if name not in BY_SWEEPS:
        assert posterior.info["graphs"] == "used" and calls[-3:] == [[]] * 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_models_are_searched_optimised_and_predict(name, device):
    module, data = example(name)
    posterior = tmb.sample(module.cuda(), *data, **FEW | {"starts": 3, "warmup": 8, "draws": 8})
    assert posterior.log_likelihood(*data).isfinite().all()
    tmb.fit_map(module, *data, steps=5, **QUIET)
    assert module.log_prob(*data).is_cuda and tmb.fit_vi(module, *data, steps=5, **QUIET).sample(4).draws == 4


def test_a_read_that_is_put_into_a_step_is_counted(device, monkeypatch):
    drift = flows.FrameFlow.drift
    monkeypatch.setattr(
        flows.FrameFlow, "drift", lambda self, x, *rest: (x.sum().item(), drift(self, x, *rest))[1]
    )
    calls = waits_in(device, monkeypatch, Hamiltonian, "transition")
    posterior = tmb.sample(Direction().cuda(), Direction.data(), **FEW)
    assert calls[-1] and posterior.info["graphs"] == "not used: local_scalar_dense cannot be captured"


@pytest.mark.parametrize("case", ["gaps", "rank 17", "no graphs"])
def test_other_default_trajectories_do_not_wait(case, device, monkeypatch):
    monkeypatch.setenv("TMB_GRAPHS", "1" if case == "gaps" else "0")
    X = spiked(300, 20)
    X = X if case == "rank 17" else X.masked_fill(torch.rand(X.shape) < 0.1, torch.nan)
    options = {"rank 17": {"chains": 17}, "no graphs": {"route": "marginalized"}}.get(case, {})
    calls = waits_in(device, monkeypatch, Hamiltonian, "transition")
    posterior = tmb.sample(tmb.models.PPCA(20, 17 if case == "rank 17" else 2).cuda(), X, **FEW | options)
    assert calls[-2:] == [[], []] and (case != "gaps" or posterior.info["graphs"] == "used")


def exponential_draws(log_prob):
    module = Density(log_prob, x=nn.Parameter(torch.ones(1).double()))
    kernel = tmb.kernels.GeodesicHMC(step_size=3.0, max_steps=2)
    return tmb.sample(module.cuda(), kernel=kernel, **FEW | {"chains": 200, "draws": 60})["x"][:, 30:]


@pytest.mark.parametrize(
    "log_prob",
    [
        lambda m: D.Exponential(1.0).log_prob(m.x).sum(),
        lambda m: (
            D.Normal(0 * m.x, m.x).log_prob(0 * m.x).sum() + m.x.log().nan_to_num(0.0).sum() - m.x.sum()
        ),
        lambda m: 0 * torch.linalg.cholesky(m.x.diag()).detach().nan_to_num(0.0).sum() - m.x.sum(),
        lambda m: -nn.functional.binary_cross_entropy((-m.x).exp(), torch.ones_like(m.x)),
    ],
    ids=["support", "argument", "cholesky", "cross-entropy"],
)
def test_checks_become_masks_that_keep_the_law(log_prob, device, monkeypatch):
    calls = waits_in(device, monkeypatch, Hamiltonian, "transition")
    draws = exponential_draws(log_prob)
    assert not any(calls[-50:]) and draws.min() > 0 and worst_z(draws, 1.0) < LIMIT


def test_a_check_whose_mask_is_dropped_changes_the_law(device, monkeypatch):
    plain = masks._Collecting.__exit__
    monkeypatch.setattr(
        masks._Collecting, "__exit__", lambda self, *error: (self.verdicts.clear(), plain(self, *error))[1]
    )
    draws = exponential_draws(lambda m: D.Exponential(1.0).log_prob(m.x).sum())
    assert draws.min() < 0 and worst_z(draws, 1.0) > LIMIT


def test_warm_up_and_the_search_wait_once_a_step(device, monkeypatch):
    steps = waits_in(device, monkeypatch, HamiltonianSampler, "adapt")
    rounds = waits_in(device, monkeypatch, climbing, "_ascend")
    posterior = tmb.sample(Direction().cuda(), Direction.data(), warmup=60, draws=8, starts=6, **QUIET)
    assert posterior.chains == 16
    # The windows' ends renew the scales, and the first replays of a graph are compared.
    assert sorted(map(len, steps))[-8] == 1, [call for call in steps if len(call) > 1]
    assert rounds and max(map(len, rounds[1:] or rounds)) <= climbing.CLIMBING.steps, set(rounds[-1])


@pytest.mark.parametrize("on_device", [PretendCuda], ids=["pretend"])
def test_defaults_follow_the_free_memory_and_small_jobs_are_told_of_the_cpu(device):
    target = checked(Target(Direction().cuda(), (Direction.data(),), None, torch.Generator("cuda")))
    assert default_starts(target, GENERAL, 10**6)[0] == 64
    device.memory = 2**17
    assert default_starts(target, GENERAL, 10**6)[0] < 8
    with pytest.warns(tmb.InferenceWarning, match=r"module\.cpu"):
        posterior = tmb.sample(Direction().cuda(), Direction.data(2000), warmup=0, draws=4, **QUIET)
    assert posterior.chains == 4


def both_ways(monkeypatch, run):
    made = []
    for setting in "10":
        monkeypatch.setenv("TMB_GRAPHS", setting)
        made.append(run())
    torch.testing.assert_close(dict(made[0]), dict(made[1]), atol=1e-6, rtol=1e-6)
    return made[0].info["graphs"]


@pytest.mark.parametrize("case", ["own", "factor", "gaps", "nuts", "two stages"])
def test_graphs_give_the_plain_steps_draws(case, device, monkeypatch):
    X = spiked(300, 8).masked_fill(torch.rand(300, 8) < 0.1, torch.nan)
    module, data = {
        "factor": lambda: example("factor"),
        "gaps": lambda: (tmb.models.PPCA(8, 2), [X]),
        "two stages": lambda: (tmb.models.PPCA(320, 2), [spiked(400, 320)]),
    }.get(case, lambda: (Direction(), [Direction.data()]))()
    options = FEW | {"warmup": 12, "kernel": tmb.kernels.NUTS(max_depth=2) if case == "nuts" else None}
    assert both_ways(monkeypatch, lambda: tmb.sample(module.cuda(), *data, **options)) == "used"


@pytest.mark.parametrize("fault", ["error", "wrong", "late"])
def test_a_failed_or_wrong_graph_falls_back_and_says_why(fault, device, monkeypatch):
    def capture(*arguments):
        if fault == "error":
            raise RuntimeError(
                "CUDA error: operation failed due to a previous error during capture\nand more"
            )
        replay, calls = plain(*arguments), []
        return lambda: calls.append(0) or (replay() if fault == "late" and len(calls) < 2 else None)

    plain, module = cuda_graphs.capture, Direction().cuda()
    monkeypatch.setattr(cuda_graphs, "capture", capture)
    said = both_ways(monkeypatch, lambda: tmb.sample(module, Direction.data(), **FEW))
    assert said.startswith("not used") and said.endswith(
        "during capture" if fault == "error" else "the plain step's"
    )


@pytest.mark.parametrize("case", ["sound", "wrong", "waiting"])
def test_a_replay_that_is_called_often_becomes_a_graph_if_that_is_right(case, device, monkeypatch):
    def capture(*arguments):
        replay = plain(*arguments)
        return lambda: launches.append(0) or (None if case == "wrong" else replay())

    def function(x):
        return [torch.linalg.eigh(x @ x.mT)[0] if case == "waiting" else (x @ x.mT).tanh()]

    plain, launches, replayed = cuda_graphs.capture, [], Replayed(function)
    monkeypatch.setattr(cuda_graphs, "capture", capture)
    for x in torch.randn(20, 2, 3, 3).double().cuda():
        torch.testing.assert_close(replayed(x), function(x))
    assert len(launches) == {"sound": 11, "wrong": 1, "waiting": 0}[case]


def test_a_copy_between_devices_is_found_before_it_can_break_a_capture(device):
    x = torch.ones(3).cuda()
    with pytest.raises(cuda_graphs.Uncapturable, match="between devices"):
        cuda_graphs.capture(lambda: x.to("meta"), x.device)


@pytest.mark.parametrize("job", ["map", "vi", "gaps"])
def test_graphs_of_other_recordings_change_no_result(job, device, monkeypatch):
    def fitted():
        if job == "gaps":
            return dict(tmb.sample(tmb.models.PPCA(8, 2).cuda(), X, route="augmented", **FEW | {"draws": 14}))
        module = Direction().cuda()
        if job == "vi":
            return tmb.fit_vi(module, Direction.data(), steps=15, **QUIET).location
        tmb.fit_map(module, Direction.data(), optimizer=torch.optim.Adam, steps=15, **QUIET)
        return module.state_dict()

    X, launch, has_graph = with_holes(spiked(300, 8)), Replay._launch_as_graph, []
    monkeypatch.setattr(Replay, "_launch_as_graph", lambda self: (launch(self), has_graph.append(self.graph)))
    with_graphs = fitted()
    assert sum(map(bool, has_graph)) > cuda_graphs.CHECKED_REPLAYS + 1
    monkeypatch.setenv("TMB_GRAPHS", "0")
    torch.testing.assert_close(with_graphs, fitted(), atol=1e-6, rtol=1e-6)


def test_the_search_weighs_two_modes_by_graphs(device, monkeypatch):
    def log_prob(m):
        return torch.logaddexp(-(m.x - 4).square().sum() * 2, math.log(3) - (m.x + 4).square().sum() * 2)

    captures = waits_in(device, monkeypatch, cuda_graphs, "capture")
    module = Density(log_prob, x=torch.ones(2).double()).cuda()
    target = checked(Target(module, (), None, source := torch.Generator("cuda").manual_seed(0)))
    peaks = find_peaks(Landscape(Objective(target, []), source), dispersed_starts(target, 40, source))
    assert captures and [round(float(peak.values["x"].mean())) for peak in peaks] == [-4, 4]
    masses = [math.exp(peak.mass.log) for peak in peaks]
    # They are relative to the mass under exp(−x²/2).
    assert masses == pytest.approx([3 / 4, 1 / 4])


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_kernels_run(kernel, device, tmp_path):
    for draws in (2, 4):
        options = FEW | {"warmup": 3, "draws": draws, "checkpoint": tmp_path}
        assert (
            tmb.sample(Direction().cuda(), Direction.data(), kernel=kernel, **options)["frame"]
            .isfinite()
            .all()
        )


def test_guides_run(device):
    module, X = Direction().cuda(), Direction.data()
    guides = [
        tmb.fit_vi(module, X, guide=kind, steps=3, **QUIET)
        for kind in ("mean_field", "low_rank", "full_rank")
    ]
    counts, data = tmb.models.ExponentialFamilyPCA(5, 1, "negative_binomial"), example("negative binomial")[1]
    guides += [
        tmb.fit_laplace(module, X, **QUIET),
        tmb.fit_laplace(counts.cuda(), *data, curvature="blocks", steps=3, **QUIET),
    ]
    net, pair = (
        tmb.nn.adapt(adapters.pretrained().cuda(), "0", 2),
        (adapters.log_prior, adapters.log_likelihood),
    )
    guides.append(
        tmb.fit_laplace(net, *adapters.task(), log_prob=pair, curvature="kronecker", steps=0, **QUIET)
    )
    assert all(value.isfinite().all() for guide in guides for value in guide.sample(3).values())
    assert guides[-1].linearized(lambda net: net(torch.ones(2, 40).cuda()), 4).shape == (4, 2, 3)


@pytest.mark.parametrize("via", ["qr", "geoopt", "givens", "polar"])
def test_layers_train_as_on_a_cpu(via, device):
    net = nn.Sequential(
        tmb.nn.OrthogonalLinear(6, 5, via=via, gain=True),
        tmb.nn.SubspaceProjection(5, 3, via=via),
        tmb.nn.LowRankLinear(5, 4, 2, via=via),
        tmb.nn.AdaptedLinear(nn.Linear(4, 3), 2, via=via),
    )
    x, outputs = torch.randn(4, 6), []
    for place in ("cpu", "cuda"):
        own = copy.deepcopy(net).to(place)
        optimizer = tmb.keep_on_manifold(
            torch.optim.SGD([p for p in own.parameters() if p.requires_grad], 0.05)
        )
        for _ in range(2):
            own(x.to(place)).square().sum().backward()
            optimizer.step()
        outputs.append(tmb.nn.freeze(own)(x.to(place)).cpu())
    torch.testing.assert_close(*outputs)
    layer = tmb.nn.VariationalLinear(6, 3, via=via).cuda()
    assert (layer(x.cuda()).sum() + tmb.nn.kl_divergence(layer)).is_cuda


def test_a_loop_computes_its_weight_once_in_each_forward_pass(device, monkeypatch):
    layer, x = tmb.nn.OrthogonalLinear(5, 5), torch.randn(3, 5).cuda()
    net = nn.Sequential(*[layer] * 6).cuda()
    calls = waits_in(device, monkeypatch, type(layer.parametrizations.weight[0]), "frame")
    monkeypatch.setattr("torchmanifold_bayes._torch_private.is_dispatching", lambda: False)
    first = net(x)
    layer.parametrizations.weight.original.data.add_(1)
    assert (net(x) - first).abs().max() > 0.01 and calls == [[], []]


EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    "name", ["pose", "mobility", "bits", "fitted_components", "three_dimensions", "volatility_shift"]
)
def test_the_examples_own_modules_run(name, on_device, tmp_path, monkeypatch):
    def both(module, *data, **options):
        if not isinstance(module, tmb.models.Model):
            with on_device():
                said.append(sample(copy.deepcopy(module).cuda(), *data, **options | FEW).info["graphs"])
        return sample(module, *data, **options)

    sample, said = tmb.sample, []
    monkeypatch.setattr(tmb, "sample", both)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    plt.close("all")
    assert set(said) == {"used"}


@pytest.mark.slow
def test_the_digits_classifier_is_fitted_and_predicts(on_device, tmp_path, monkeypatch):
    pytest.importorskip("sklearn")
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["digits", "--quick", "--out", str(tmp_path)])
    script = runpy.run_path(str(EXAMPLES / "digits_classifier.py"))
    plt.close("all")
    x, y = script["X"][:40], script["Y"][:40]
    net = script["mode"](partial(tmb.nn.OrthogonalLinear, gain=True), 1, x, y)
    pair = partial(script["log_prior"], scale=1), script["log_likelihood"]
    with on_device():
        for route in script["ROUTES"].values():
            fit = route(net.cuda(), x, y, log_prob=pair, temperature=0.01, **QUIET)
            assert script["logits"](fit, x.cuda()).isfinite().all()


def test_a_model_is_trained_as_a_networks_head(device):
    encoder, head = nn.Linear(6, 5).cuda(), tmb.models.PPCA(5, 2).cuda()
    optimizer = tmb.keep_on_manifold(torch.optim.Adam([*encoder.parameters(), *head.parameters()], 0.01))
    x, losses = spiked().float().cuda(), []
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(-head.log_likelihood(encoder(x)).mean() - head.log_prior() / len(x))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] and tmb.sample(head, encoder(x).detach(), **FEW).info["graphs"] == "used"


@pytest.mark.parametrize("name", ["gpt2", "bert", "resnet"])
def test_adapted_transformers_train_and_merge(name, on_device, monkeypatch):
    trainer, base = tiny_transformer(name, monkeypatch)
    recipe = trainer.RECIPES[name]
    with on_device():
        batch = {key: value.cuda() for key, value in trainer.rows(name).items()}
        net = tmb.nn.adapt(base.cuda().eval(), recipe.layers, 2, train=recipe.train)
        optimizer = torch.optim.SGD([p for p in net.parameters() if p.requires_grad], 0.1)
        (before := net(**batch).loss).backward()
        optimizer.step()
        after = net(**batch)
        assert after.logits.is_cuda and after.loss != before
        torch.testing.assert_close(tmb.nn.freeze(net)(**batch).logits, after.logits, atol=1e-4, rtol=1e-4)
