"""Two gloo processes on loopback. This file is also the program that they run."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel

import torchmanifold_bayes as tmb
from tests.support import LIMIT, QUIET, Direction, spiked, worst_z
from torchmanifold_bayes.inference.distributed import RankPool, rank_device


def train(module, loss, steps, rate):
    wrapped, optimizer = (
        DistributedDataParallel(module),
        tmb.keep_on_manifold(torch.optim.Adam(module.parameters(), rate)),
    )
    for _ in range(steps):
        optimizer.zero_grad()
        loss(wrapped).backward()
        optimizer.step()


class Loss(Direction):
    def forward(self, X):
        return -self.log_prior() - self.log_likelihood(X).sum() * 2


PULLS = torch.tensor([-0.3, 0.05, -0.4, 0.1]).double()


class Wells(torch.nn.Module):
    """Gaussian modes near 1 and −6, whose weights the rows decide. Each rank's own rows would decide otherwise."""

    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.ones(()).double())

    def log_prior(self):
        return (-((self.x - self.x.new_tensor([1.0, -6.0])) / 0.3).square() / 2).logsumexp(0)

    def log_likelihood(self, pulls):
        return self.x * pulls / 4


def work(folder):
    rank, options = int(os.environ["RANK"]), {"chains": 16, "warmup": 100, "draws": 150, "starts": 1, **QUIET}
    X, rows = spiked(), Direction.data()[rank::2]
    results = {
        "chains": tmb.sample(tmb.models.PPCA(6, 2), X, distributed="chains", **options)["scales"],
        "statistics": tmb.sample(tmb.models.PPCA(6, 2), X[rank::2], distributed="rows", **options)["scales"],
        "gradients": tmb.sample(Direction(), rows, distributed="rows", **options)["shift"],
    }
    for name, (module, part) in {
        "chains": (Direction(), Direction.data()),
        "rows": (Direction(), rows),
    }.items():
        for place, counts in ((f"{name} whole", [40]), (f"{name} resumed", [15, 40])):
            for draws in counts:
                settings = {"chains": 4, "warmup": 20, "draws": draws, "checkpoint": folder / place, **QUIET}
                results[place] = tmb.sample(module, part, distributed=name, **settings)["shift"]
    for name, part in {"chains": PULLS, "rows": PULLS[rank::2]}.items():
        modes = tmb.sample(Wells(), part, distributed=name, chains=8, warmup=100, draws=200, **QUIET).modes()
        results[f"{name} modes"] = [(mode.weight, float(mode.mean("x"))) for mode in modes]
    results["groups"] = (
        torch.distributed.get_pg_count(),
        len(torch.distributed.distributed_c10d._world.pg_map),
    )
    mode, guide = Loss(), tmb.fit_vi(Direction(), Direction.data(), steps=0, **QUIET)
    train(mode, lambda m: m(rows), 200, 0.01)
    train(guide, lambda g: -g(rows, rows=200), 200, 0.02)
    results |= {"mode": mode.frame.data, "guide": guide.sample(2000, seed=0)["shift"]}
    if torch.__version__ < "2.5":
        importlib.import_module("torch._dynamo").config.optimize_ddp = False
    for via in ("qr", "geoopt", "givens", "polar"):
        for compiled in (False, True):
            layer, x = tmb.nn.OrthogonalLinear(6, 3, via=via), torch.randn(8, 6)
            train(
                layer,
                lambda m, x=x, c=compiled: (
                    (torch.compile(m, backend="aot_eager") if c else m)(x).square().sum()
                ),
                3,
                0.1,
            )
            results[f"{via} {compiled}"] = layer.weight.detach().clone()
    if rank == 1:
        torch.save(results, folder / "1.pt")
        RankPool.mean_each = dying(RankPool.mean_each)
    try:
        tmb.sample(Direction(), rows, distributed="rows", timeout=20, **options)
    except RuntimeError as error:
        torch.save(results | {"error": str(error)}, folder / "0.pt")
    os._exit(0)


def dying(function):
    calls = iter(range(50))
    return lambda *args: function(*args) if next(calls, None) is not None else os._exit(0)


def test_two_ranks_match_one_process(tmp_path):
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
    ]
    command += ["--local-addr=127.0.0.1", "-m", "tests.inference.test_distributed", str(tmp_path)]
    subprocess.run(
        command,
        cwd=Path(__file__).parents[2],
        check=True,
        timeout=400,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
    )
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert "Another rank has died" in first.pop("error")
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    made, alive = first["groups"]
    assert alive == 1 < made and len(first["chains resumed"].unique(dim=0)) == 4
    for name in ("chains", "rows"):
        assert torch.equal(first[f"{name} whole"], first[f"{name} resumed"])
        (weight, place), _ = first[f"{name} modes"]
        assert weight == pytest.approx(float((-7 * PULLS.sum() / 4).sigmoid()), abs=0.02) and place < -5
    with pytest.raises(ValueError, match="ranks"):
        tmb.sample(Direction(), Direction.data(), checkpoint=tmp_path / "chains whole", **QUIET)
    assert len(first["chains"].unique(dim=0)) == 16
    scales = tmb.sample(tmb.models.PPCA(6, 2), spiked(), **QUIET)["scales"]
    shift = tmb.sample(Direction(), Direction.data(), chains=32, draws=300, **QUIET)["shift"]
    for name, exact in {"chains": scales, "statistics": scales, "gradients": shift}.items():
        mean, sd = exact.mean((0, 1)), exact.std((0, 1))
        assert (
            worst_z(first[name], mean, sd / 70) < LIMIT
            and worst_z(((first[name] - mean) / sd).square(), 1.0, 0.03) < LIMIT
        )
    alone = Direction()
    tmb.fit_map(alone, Direction.data(), **QUIET)
    torch.testing.assert_close(first["mode"], alone.frame.data, atol=1e-3, rtol=0)
    assert abs(first["guide"].mean() - shift.mean()) < 0.3 * shift.std()


def test_each_rank_takes_its_own_gpu_unless_one_was_named(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    assert [str(rank_device(torch.device(d))) for d in ("cuda:0", "cuda:2", "cpu")] == [
        "cuda:3",
        "cuda:2",
        "cpu",
    ]


def test_another_fault_is_not_called_a_dead_rank():
    def fails(group):
        raise RuntimeError("CUDA out of memory")

    pool = RankPool.__new__(RankPool)
    pool.group = None
    with pytest.raises(RuntimeError, match="^CUDA out of memory"):
        pool._run(fails)


if __name__ == "__main__":
    work(Path(sys.argv[1]))
