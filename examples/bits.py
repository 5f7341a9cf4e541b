"""Holbrook et al., V.A: three noisy, half-missing bit strings, rebuilt by Bernoulli PCA."""

import time

import torch
from common import Example, health, show

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__)
generator = torch.Generator().manual_seed(0)
strings = (torch.rand(3, 16, generator=generator) < 0.5).double()
clean = strings.repeat_interleave(example.size(200, 20), 0)
X = torch.where(torch.rand(clean.shape, generator=generator) < 0.2, 1 - clean, clean)
X[torch.rand(clean.shape, generator=generator) < 0.5] = torch.nan


class Unconstrained(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weights, self.scores, self.mean = (
            torch.nn.Parameter(torch.zeros(shape)) for shape in [(16, 3), (len(X), 3), (16,)]
        )

    def eta(self):
        return self.scores @ self.weights.T + self.mean

    def log_prob(self, X):
        fit = X.nan_to_num() * self.eta() - ~X.isnan() * torch.nn.functional.softplus(self.eta())
        return (
            fit.sum()
            - (self.scores.square().sum() + self.weights.square().sum() / 4 + self.mean.square().sum() / 25)
            / 2
        )


def error(chances):
    return ((chances > 0.5) != clean).double().mean((-2, -1))


began = time.perf_counter()
posterior = tmb.sample(tmb.models.ExponentialFamilyPCA(16, 3, "bernoulli"), X, **example.sampling())
seconds = time.perf_counter() - began
free = tmb.sample(
    Unconstrained(),
    X,
    kernel=tmb.kernels.GeodesicHMC(max_steps=32),
    **example.sampling(chains=2, warmup=100, draws=200),
)
chances = {
    "Stiefel": (posterior, lambda m: (m.scores @ (m.loadings * m.scales).T + m.mean).sigmoid()),
    "unconstrained": (free, lambda m: m.eta().sigmoid()),
}
agreements = (X[:, None] == strings).sum(-1, dtype=torch.float64)
bayes = (agreements * torch.tensor(4.0).log()).softmax(1) @ strings
weights = posterior["loadings"] * posterior["scales"].unsqueeze(-2)
gram = tmb.Posterior({"gram": weights @ weights.mT})
show(
    [
        {"model": name, "error": float(error(fit.expect(chance)))} | health(fit)
        for name, (fit, chance) in chances.items()
    ]
)
print(
    f"Bayes rule {error(bayes):.3f}; sampling took {seconds:.0f} s; R-hat of UΛ²Uᵀ {gram.diagnose().rhat:.3f}"
)

axes = example.panels(5, width=2.4, width_ratios=[1, 1, 1, 2.2, 2.2])
for ax, title, image in zip(
    axes, ("clean", "seen", "rebuilt"), (clean, X, posterior.expect(chances["Stiefel"][1])), strict=False
):
    ax.imshow(image.nan_to_num(0.5), cmap="gray_r", aspect="auto", interpolation="nearest")
    ax.set(title=title, xticks=[], yticks=[])
for name, (fit, chance) in chances.items():
    axes[3].plot(fit.apply(lambda m, chance=chance: error(chance(m)))[0, :200], linewidth=0.7, label=name)
    axes[4].plot(fit["loadings" if name == "Stiefel" else "weights"][0, :200, 0, 0], linewidth=0.7)
axes[3].set(title="error of single draws", xlabel="draw")
axes[3].legend(frameon=False)
axes[4].set(title="one loading", xlabel="draw")
example.save()
