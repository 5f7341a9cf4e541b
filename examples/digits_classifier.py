"""A digit classifier with an orthonormal first layer, by MAP, VI and SGHMC, beside an unconstrained one."""

import copy

import torch
from common import Example, show
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.nn.functional import cross_entropy

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__)
torch.manual_seed(0)
images, labels = load_digits(return_X_y=True)
x, x_test, y, y_test = map(
    torch.tensor, train_test_split(images.astype("float32") / 8 - 0.6, labels, test_size=0.4, random_state=0)
)


def network(first):
    return nn.Sequential(first, nn.Tanh(), nn.Linear(32, 10))


def log_prior(net):
    """Standard normal on everything but an orthonormal weight, which is uniform."""
    free = [net[0].bias, net[2].weight, net[2].bias] + [net[0].weight] * isinstance(net[0], nn.Linear)
    return -sum(parameter.square().sum() for parameter in free) / 2


def log_likelihood(net, x, y):
    return -cross_entropy(net(x), y, reduction="none")


def train(net, penalty=lambda net: 0):
    optimizer = torch.optim.Adam(net.parameters(), 0.02)
    steps = example.size(1500, 5)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(len(x), (steps, 256)):
        optimizer.zero_grad()
        (cross_entropy(net(x[rows]), y[rows]) + (penalty(net) - log_prior(net)) / len(x)).backward()
        optimizer.step()
        schedule.step()
    return net


plain, mode = train(network(nn.Linear(64, 32))), train(network(tmb.nn.OrthogonalLinear(64, 32)))
variational = train(tmb.nn.make_variational(copy.deepcopy(mode)), tmb.nn.kl_divergence)
loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), batch_size=270, shuffle=True)
options = example.sampling(chains=2, warmup=40, draws=150)
posterior = tmb.sample(
    mode, loader, log_prob=(log_prior, log_likelihood), kernel=tmb.kernels.SGHMC(), **options
)
with torch.no_grad():
    predictions = {
        "unconstrained MAP": plain(x_test).softmax(1),
        "orthonormal MAP": mode(x_test).softmax(1),
        "orthonormal VI": torch.stack([variational(x_test).softmax(1) for _ in range(100)]).mean(0),
        "orthonormal SGHMC": posterior.expect(lambda net: net(x_test).softmax(1)),
    }

ax, rows = example.panels(1, width=5), []
for name, chances in predictions.items():
    confidence, guess = chances.max(1)
    bins = torch.stack([confidence, guess == y_test])[:, confidence.argsort()].tensor_split(10, 1)
    stated, true = torch.stack([part.mean(1) for part in bins]).T
    scores = {
        "accuracy": true.mean(),
        "log loss": cross_entropy(chances.log(), y_test),
        "calibration error": (stated - true).abs().mean(),
    }
    rows.append({"network": name} | {key: float(value) for key, value in scores.items()})
    ax.plot(stated, true, "o-", markersize=3, label=name)
show(rows)
ax.axline((1, 1), slope=1, color="0.6", linestyle="--")
ax.set(xlabel="confidence, by decile", ylabel="held-out accuracy")
ax.legend(frameon=False)
example.save()
