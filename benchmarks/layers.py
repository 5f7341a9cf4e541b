"""One Adam step of an orthonormal layer at batch 128, a loop over time, an adapter, and the Givens map."""

import contextlib
import sys

import torch
from torch import nn
from torch.nn.utils import parametrize

import torchmanifold_bayes as tmb
from torchmanifold_bayes.parameters.manifolds import geoopt

from . import adapters
from .report import median_times, publish

SIZES = ((512, 64), (4096, 16), (256, 256))
STEPS, WIDTH = 100, 128
DEFAULT = 'via="qr"'


def training_step(forward, optimizer, width):
    x = torch.randn(128, width)

    def step():
        optimizer.zero_grad()
        forward(x).tanh().sum().backward()
        optimizer.step()

    return step


def contenders(n, k):
    import geotorch

    layers = {"unconstrained": nn.Linear(n, k)}
    layers |= {
        f'via="{via}"': tmb.nn.OrthogonalLinear(n, k, via=via) for via in ("qr", "geoopt", "polar", "givens")
    }
    layers["gain=True"] = tmb.nn.OrthogonalLinear(n, k, gain=True)
    layers["torch orthogonal"] = nn.utils.parametrizations.orthogonal(nn.Linear(n, k))
    layers["GeoTorch"] = nn.Linear(n, k)
    geotorch.orthogonal(layers["GeoTorch"], "weight", triv="cayley")
    steps = {}
    for name, layer in layers.items():
        adam = torch.optim.Adam(layer.parameters())
        steps[name] = training_step(layer, tmb.keep_on_manifold(adam) if "geoopt" in name else adam, n)
    frame, bias = (
        geoopt.ManifoldParameter(tmb.geometry.uniform_frames(n, k), geoopt.EuclideanStiefel()),
        nn.Parameter(torch.zeros(k)),
    )
    return steps | {
        "geoopt": training_step(
            lambda x: torch.addmm(bias, x, frame), geoopt.optim.RiemannianAdam([frame, bias]), n
        )
    }


def unrolled(cell, context=contextlib.nullcontext):
    inputs = torch.randn(STEPS, 32, WIDTH)

    def step():
        state = torch.zeros(32, WIDTH)
        with context():
            for x in inputs:
                state = (
                    (cell(state) + x).tanh()
                    if isinstance(cell, tmb.nn.OrthogonalLinear | nn.Linear)
                    else cell(x, state)
                )
        state.sum().backward()

    return step


def recurrent_rows():
    cells = {
        "`OrthogonalLinear`": (nn.Linear(WIDTH, WIDTH), tmb.nn.OrthogonalLinear(WIDTH, WIDTH)),
        "`RNNCell`": (nn.RNNCell(WIDTH, WIDTH), tmb.nn.orthogonalize(nn.RNNCell(WIDTH, WIDTH), "weight_hh")),
        "`GRUCell`, by gates": (
            nn.GRUCell(WIDTH, WIDTH),
            tmb.nn.orthogonalize(nn.GRUCell(WIDTH, WIDTH), "weight_hh", blocks=3),
        ),
    }
    for name, (plain, cell) in cells.items():
        times = median_times({0: unrolled(plain), 1: unrolled(cell), 2: unrolled(cell, parametrize.cached)})
        yield [name, *(f"{each:.1f}" for each in times.values())]


def givens_cost(dtype):
    frame = tmb.geometry.uniform_frames(1000, 10, dtype=dtype)
    angles, matrix = (
        start.requires_grad_() for start in (tmb.geometry.frame_to_givens(frame), frame.clone())
    )
    weights = torch.randn(1000, 10, dtype=dtype)
    times = median_times(
        {
            "givens": lambda: torch.autograd.grad(
                (tmb.geometry.givens_to_frame(angles, 1000, 10) * weights).sum(), angles
            ),
            "qr": lambda: torch.autograd.grad((torch.linalg.qr(matrix)[0] * weights).sum(), matrix),
        }
    )
    return [
        str(dtype).removeprefix("torch."),
        f"{times['givens']:.2f}",
        f"{times['qr']:.2f}",
        f"{times['givens'] / times['qr']:.1f}",
    ]


def publish_networks():
    publish(
        "recurrent",
        ["ms per pass", "unconstrained", "orthonormal", "in `parametrize.cached`"],
        list(recurrent_rows()),
    )
    header = ["network", "LoRA, ms", "`adapt`", "ratio", "LoRA, peak MB", "`adapt`", "ratio"]
    publish("adapters", header, list(adapters.rows()))


def publish_layers():
    results = [median_times(contenders(*size), rounds=5) for size in SIZES]
    rows = [[name, *(f"{times[name]:.2f}" for times in results)] for name in results[0]]
    ratios = (
        times[DEFAULT] / min(times[name] for name in ("torch orthogonal", "GeoTorch", "geoopt"))
        for times in results
    )
    publish(
        "layers",
        ["ms per step", *(f"{n} → {k}" for n, k in SIZES)],
        [
            *rows,
            [
                "default ÷ unconstrained",
                *(f"{times[DEFAULT] / times['unconstrained']:.2f}" for times in results),
            ],
            ["default ÷ fastest rival", *map("{:.2f}".format, ratios)],
        ],
    )
    publish(
        "givens",
        ["1000 × 10", "Givens, ms", "QR, ms", "ratio"],
        [givens_cost(dtype) for dtype in (torch.float32, torch.float64)],
    )


if __name__ == "__main__":
    # With an argument, only the tables of networks.
    publish_networks()
    if not sys.argv[1:]:
        publish_layers()
