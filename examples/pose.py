"""Procrustes with uncertainty: the pose of a nearly flat object from noisy matched landmarks."""

import torch
from common import Example, health, show
from torch import nn
from torch.distributions import constraints

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__)
torch.manual_seed(0)


class Pose(nn.Module):
    """Each seen point is its landmark, turned and shifted, with normal noise of unknown size."""

    def __init__(self):
        super().__init__()
        self.rotation = tmb.special_orthogonal(3)
        self.shift, self.noise = nn.Parameter(torch.zeros(3)), nn.Parameter(torch.ones(()))
        tmb.constrain(self, "noise", constraints.positive)

    def forward(self, landmarks):
        return landmarks @ self.rotation.mT + self.shift

    def log_prior(self):
        return -self.shift.square().sum() / 200 - self.noise.square() / 2

    def log_likelihood(self, landmarks, seen):
        return (-((seen - self(landmarks)) / self.noise).square() / 2 - self.noise.log()).sum(1)


def errors(rotations, reference):
    """Degrees about each of the object's own axes."""
    turn = reference.mT @ rotations
    axis = (turn - turn.mT)[..., [2, 0, 1], [1, 2, 0]] / 2
    angle = torch.atan2(axis.norm(dim=-1), (turn.diagonal(dim1=-2, dim2=-1).sum(-1) - 1) / 2)
    return nn.functional.normalize(axis, dim=-1) * angle.rad2deg()[..., None]


# A mirror image fits so flat an object almost as well, which is why the determinant must be held.
truth, landmarks = Pose().requires_grad_(False), torch.randn(12, 3) * torch.tensor([2.0, 0.5, 0.02])
seen = truth(landmarks) + 0.15 * torch.randn(12, 3)
posteriors = {
    "HMC": tmb.sample(Pose(), landmarks, seen, **example.sampling()),
    "Laplace": tmb.fit_laplace(Pose(), landmarks, seen, seed=0, progress=False).sample(4000),
}
axes, rows = example.panels(3, width=3.2, height=2.8, sharex=True), []
for name, posterior in posteriors.items():
    degrees = errors(posterior["rotation"].flatten(0, 1), truth.rotation)
    for ax, axis, own in zip(axes, ("long", "middle", "thin"), degrees.T, strict=True):
        rows.append(
            {"route": name, "about the axis": axis, "error": float(own.mean()), "sd": float(own.std())}
        )
        ax.hist(own.numpy(), 40, density=True, histtype="step", label=name)
        ax.set(xlabel=f"degrees from the truth, {axis} axis", yticks=[])
show(rows)
show([health(posteriors["HMC"])])
axes[0].legend(frameon=False)
example.save()
