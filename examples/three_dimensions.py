"""Section 5.1 of the Givens paper: 15 points near a plane in three dimensions, with unit scales and noise."""

import torch
from common import Example, health, show

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__)
X = (
    torch.randn(15, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    * torch.tensor([2, 2, 1]).sqrt()
)


class FullRank(torch.nn.Module):
    """Three components in three dimensions, with known noise; the third should turn out small."""

    def __init__(self):
        super().__init__()
        self.frame, self.scales = (
            tmb.stiefel(3, 3, generator=torch.Generator().manual_seed(0)),
            torch.nn.Parameter(torch.ones(3)),
        )
        tmb.constrain(self, "scales", tmb.decreasing_positive)

    def log_prob(self, X):
        variance = 1 + self.scales.square()
        return (
            -((X @ self.frame).square() / variance + variance.log()).sum() / 2
            - self.scales.square().sum() / 50
        )


# No symmetry is declared, so that the sign modes show.
modules = {
    "geodesic": FullRank(),
    "half-range Givens": tmb.constrain(FullRank(), "frame", tmb.Givens(half_range=True)),
}
axes, rows = example.panels(4, width=3.2), []
for place, (name, module) in enumerate(modules.items()):
    posterior = tmb.sample(module, X, **example.sampling(chains=32, draws=400))
    angle = tmb.geometry.frame_to_givens(posterior["frame"], half_range=True)[..., 1].flatten()
    lower, middle, upper = angle.quantile(angle.new_tensor([0.025, 0.5, 0.975])).tolist()
    small, positive = (
        float(event.double().mean())
        for event in (posterior["scales"][..., 2] < 0.5, posterior["frame"][..., 0, 0] > 0)
    )
    rows.append(
        {
            "sampler": name,
            "θ13": middle,
            "2.5%": lower,
            "97.5%": upper,
            "P(Λ3 < 0.5)": small,
            "P(W11 > 0)": positive,
            **health(posterior),
        }
    )
    axes[place].remove()
    tmb.plots.sphere(
        posterior["frame"][..., :1], ax=example.figure.add_subplot(1, 4, place + 1, projection="3d")
    ).set_title(name)
    axes[2].hist(angle, 40, density=True, histtype="step", label=name)
    axes[3].hist(posterior["scales"][..., 2].flatten(), 40, density=True, histtype="step")
show(rows)
axes[2].set_xlabel("θ₁₃")
axes[2].legend(frameon=False, fontsize="small", loc="lower center")
axes[3].set_xlabel("Λ₃")
example.save()
