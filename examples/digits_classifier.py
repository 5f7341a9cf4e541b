"""A digit classifier with an orthonormal layer and a gain, by its mode and three posteriors, beside a plain one.

Each network's prior scale, and then each posterior's temperature, is chosen on validation rows.
"""

import warnings
from functools import partial

import pandas as pd
import torch
from common import Example, show
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__)
# A network's weights are not identified, so only its predictions are judged.
warnings.simplefilter("ignore", tmb.InferenceWarning)
images, labels = load_digits(return_X_y=True)
X, Y = torch.tensor(images / 8 - 0.6, dtype=torch.float32), torch.tensor(labels)
HIDDEN, HELD_OUT, VALIDATION = 32, len(X) // 3, len(X) // 6
SCALES = example.size((0.5, 1, 2, 4, 8, 16), [1])
TEMPERATURES = example.size((0.1, 0.01, 1e-3, 1e-4), [0.01])
STEPS, DRAWS = example.size((600, 100), (5, 4))


def log_prior(net, scale):
    """The same for both networks. Of an orthonormal layer it sees only the gains, and leaves the frame uniform."""
    return -sum(p.square().sum() for layer in net[::2] for p in (layer.weight, layer.bias)) / (2 * scale**2)


def log_likelihood(net, x, y):
    return -cross_entropy(net(x), y, reduction="none")


def mode(layer, scale, x, y):
    net = nn.Sequential(layer(X.shape[1], HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, int(Y.max()) + 1))
    optimizer = torch.optim.Adam(net.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        optimizer.zero_grad()
        (-(log_prior(net, scale) + log_likelihood(net, x, y).sum()) / len(x)).backward()
        optimizer.step()
        schedule.step()
    return net


ROUTES = {
    "Laplace": partial(tmb.fit_laplace, steps=0),
    "VI": lambda *args, **options: tmb.fit_vi(
        *args, guide="kronecker", steps=STEPS // 2, particles=2, **options
    ).sample(DRAWS),
    "SGHMC": partial(tmb.sample, kernel=tmb.kernels.SGHMC(), chains=2, warmup=DRAWS // 4, draws=DRAWS // 2),
}


def logits(fit, x):
    """(draws, rows, classes), from a posterior, Laplace's guide or a network."""
    if isinstance(fit, tmb.Posterior):
        return fit.apply(lambda net: net(x)).flatten(0, 1)
    return fit.linearized(lambda net: net(x), DRAWS) if hasattr(fit, "linearized") else fit(x)[None]


@torch.no_grad()
def scores(fit, rows):
    chances = logits(fit, X[rows]).softmax(2).mean(0)
    confidence, guess = chances.max(1)
    bins = torch.stack([confidence, guess == Y[rows]])[:, confidence.argsort()].tensor_split(10, 1)
    return {
        "accuracy": float((guess == Y[rows]).float().mean()),
        "log loss": float(cross_entropy(chances.log(), Y[rows])),
        "calibration error": float(torch.stack([part.mean(1).diff().abs() for part in bins]).mean()),
    }


def compare(seed, size):
    torch.manual_seed(seed)
    test, validation, rest = torch.randperm(len(X)).tensor_split([HELD_OUT, HELD_OUT + VALIDATION])
    x, y = X[rest[:size]], Y[rest[:size]]

    def best(fit, settings):
        fits = ((setting, fit(setting)) for setting in settings)
        return min(fits, key=lambda pair: scores(pair[1], validation)["log loss"])

    layers = {
        "unconstrained mode": nn.Linear,
        "mode with a gain": partial(tmb.nn.OrthogonalLinear, gain=True),
    }
    chosen = {name: best(partial(mode, layer, x=x, y=y), SCALES) for name, layer in layers.items()}
    scale, net = chosen["mode with a gain"]
    options = {"log_prob": (partial(log_prior, scale=scale), log_likelihood), "seed": seed, "progress": False}
    for name, route in ROUTES.items():
        chosen[name] = best(lambda t, route=route: route(net, x, y, temperature=t, **options), TEMPERATURES)
    for name, (setting, fit) in chosen.items():
        yield {"rows": len(x), "network": name, "setting": setting} | scores(fit, test)


sizes, seeds = example.size((len(X), 100), [100]), range(example.size(5, 1))
runs = pd.DataFrame(row for size in sizes for seed in seeds for row in compare(seed, size))
groups = runs.groupby(["rows", "network"], sort=False)
means = groups.mean().assign(setting=groups["setting"].median().map("{:g}".format)).reset_index()
show(means.assign(ratio=means["log loss"] / means.groupby("rows")["log loss"].transform("first")))
axes = example.panels(2, width=4.6, height=2.8, sharey=True)
for ax, (size, part) in zip(axes, runs.groupby("rows", sort=False), strict=False):
    for split in part["log loss"].to_numpy().reshape(len(seeds), -1):
        ax.plot(split, part["network"].unique(), "o-", markersize=3, linewidth=0.6)
    ax.set(xlabel="held-out log loss; a line for each split", title=f"{size} training rows")
axes[0].invert_yaxis()
example.save()
