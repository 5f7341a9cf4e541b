"""Chowdhary and Najm: the modes of Brownian motion from 25 and from 250 paths."""

import torch
from common import Example, health, show

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__)
KLE, grid = tmb.models.KarhunenLoeve, torch.arange(1, 101, dtype=torch.float64) / 100
truth = tmb.geometry.orthonormalize((torch.pi * grid[:, None] * (torch.arange(3) + 0.5)).sin())
paths = torch.randn(250, 100, generator=torch.Generator().manual_seed(0), dtype=torch.float64).cumsum(1) / 10
rows = []
for n, (left, right) in zip((25, 250), example.panels(2, rows=2, height=2.8), strict=True):
    for residuals, options in {"correlated": {"correlated": True}, "independent": {"noise": 0.1}}.items():
        posterior = tmb.sample(KLE(100, 3, ordered=True, **options), paths[:n], **example.sampling())
        ball = posterior.subspace("modes")
        rows.append(
            {
                "paths": n,
                "residuals": residuals,
                "90% radius": float(ball.radius),
                "distance to truth": float(tmb.geometry.projection_distance(ball.mean, truth)),
                "P(W(0.5) > 1)": float(KLE.exceedance(posterior, 1.0, seed=0)[49]),
                **health(posterior),
            }
        )
    tmb.plots.kle_bands(posterior, modes=True, grid=grid, ax=left).set_title(
        f"modes from {n} paths; truth dashed"
    )
    left.plot(grid, truth * (truth * posterior.mean("modes")).sum(0).sign(), "k--", linewidth=0.8)
    tmb.plots.kle_bands(posterior, grid=grid, ax=right).set_title("new paths; true band dashed")
    right.plot(grid, 1.645 * grid.sqrt()[:, None] * torch.tensor([-1, 1]), "k--", linewidth=0.8)
show(rows)
exact, seen = torch.special.ndtr(torch.tensor(-(2**0.5))), (paths[:, 49] > 1).double().mean()
print(f"P(W(0.5) > 1) is {exact:.3f}, and {seen:.3f} in the sample")
example.save()
