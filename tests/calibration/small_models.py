"""Models that exist to put a distribution or a kernel under the test."""

import torch
from torch import distributions as D

import torchmanifold_bayes as tmb
from tests.calibration.harness import Trial
from tests.support import DOUBLE, Density, generator
from torchmanifold_bayes import distributions as T


def conjugate(posterior_of, k, shift=0.0, spikes=(), chained=False, replicates=4000):
    """A uniform frame U, a matrix N(shift × U, I), and rows N(0, I + U diag(spikes) Uᵀ).

    `posterior_of(scatter, weights, field)` is the law under test. If `chained`, it steps from the truth.
    """
    stream, n, rows = generator(1), 6, 12
    noise = lambda *shape: torch.randn(replicates, *shape, generator=stream, **DOUBLE)  # noqa: E731
    truth = T.UniformStiefel(n, k, **DOUBLE).sample((replicates,), stream)
    spikes = torch.tensor(spikes or [0.0] * k, **DOUBLE)
    X, field = (
        noise(rows, n) + noise(rows, k) * spikes.sqrt() @ truth.mT,
        shift * (shift * truth + noise(n, k)),
    )
    scatter, weights = X.mT @ X, spikes / (1 + spikes) / 2
    law, point, draws = posterior_of(scatter, weights, field), truth, []
    for _ in range(25):
        point = (
            law.gibbs_step(point.reshape(-1, *law.event_shape), stream) if chained else law.sample((), stream)
        )
        draws.append(point.reshape(truth.shape))

    def features(frame):
        linear, quadratic = (field * frame).sum(-2), (scatter @ frame * frame).sum(-2)
        return torch.cat(
            [(linear + weights * quadratic).sum(-1, True), linear, quadratic, frame[..., 0, :] ** 2], -1
        )

    return Trial(features(truth), features(torch.stack(draws)).transpose(0, 1))


class Directions(tmb.models.Model):
    """Rows are von Mises-Fisher, so the test compares that law's density with its draws."""

    def __init__(self):
        super().__init__(8)
        self.add_parameter("loadings", tmb.stiefel(8, 1))
        self.add_parameter("concentration", torch.tensor(1.0), D.constraints.positive)

    def default_priors(self):
        return {"concentration": D.LogNormal(2.0, 0.5)}

    def law(self, values):
        return T.VonMisesFisher(values["loadings"].mT, values["concentration"].unsqueeze(1))

    def row_log_likelihood(self, values, X):
        return self.law(values).log_prob(X)

    def simulate(self, rows):
        return self.law(self.batched_values()).sample((rows,))[:, 0, 0]


class Planes(tmb.models.Model):
    """Rows are flattened matrix angular central Gaussian frames."""

    def __init__(self):
        super().__init__(16)
        self.add_parameter("variances", torch.ones(8), D.constraints.positive)

    def default_priors(self):
        return {"variances": D.LogNormal(0.0, 1.0)}

    def law(self, values):
        return T.MatrixAngularCentralGaussian(torch.diag_embed(values["variances"]).unsqueeze(1), 2)

    def row_log_likelihood(self, values, X):
        return self.law(values).log_prob(X.unflatten(-1, (8, 2)))

    def simulate(self, rows):
        return self.law(self.batched_values()).sample((rows,)).reshape(rows, 16)


def minibatched(replicates=1500, rows=48, inflation=0.05):
    """SGHMC has no Metropolis test, so all replicates can be one module. Rows are N(U + shift, I)."""
    stream = generator(1)
    frames = tmb.stiefel(replicates, 5, 2, generator=stream, **DOUBLE)
    shifts = torch.randn(replicates, 1, 1, generator=stream, **DOUBLE)
    X = frames.data + shifts + torch.randn(rows, *frames.shape, generator=stream, **DOUBLE)
    densities = (
        lambda m: -m.shift.square().sum() / 2,
        lambda m, X: X.flatten(1) @ (m.frame + m.shift).flatten() - (m.frame + m.shift).square().sum() / 2,
    )
    options = {"chains": 1, "warmup": 40, "draws": 120, "seed": 3, "progress": False}
    module = Density(None, frame=frames, shift=shifts)
    posterior = tmb.sample(module, X, kernel=tmb.kernels.SGHMC(batch_size=24), log_prob=densities, **options)

    def features(frame, shift):
        fit = -rows * (X.mean(0) - frame - shift).square().sum((-2, -1)) / 2
        return torch.stack([fit, shift[..., 0, 0], frame[..., 0, 0]], -1)

    # Each of the 8 degrees of freedom costs half a nat.
    drawn = features(posterior["frame"][0], posterior["shift"][0]).transpose(0, 1)
    return Trial(features(frames.data, shifts), drawn, allowance=inflation * 8 / 2)
