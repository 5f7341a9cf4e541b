"""The benchmark cases, as data, as built-in models and as modules that a user would write."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from arviz_stats.base import array_stats
from torch.distributions import constraints

import torchmanifold_bayes as tmb

SPECTRA = {
    "small": (38, 18, [6, 3], 2),
    "mid": (500, 50, [20, 10, 6, 4, 2.5], 5),
    "surplus": (200, 50, [8, 5, 3], 6),
    "big": (1000, 500, np.geomspace(40, 4, 10).tolist(), 10),
}
NAMES = ("small", "mid", "surplus", "protein", "bits", "big")


def spiked_table(rows, columns, scales, seed=0, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    frame = tmb.geometry.uniform_frames(columns, len(scales), generator=generator, dtype=dtype)
    scores = torch.randn(rows, len(scales), generator=generator, dtype=dtype) * torch.tensor(
        scales, dtype=dtype
    )
    return torch.randn(rows, columns, generator=generator, dtype=dtype).addmm_(scores, frame.T)


def noisy_bits(seed=0):
    """Three random 16-bit strings, 200 copies each, 20% flipped and half missing; the clean copies; the strings."""
    generator = torch.Generator().manual_seed(seed)
    strings = (torch.rand(3, 16, generator=generator) < 0.5).double()
    clean = strings.repeat_interleave(200, 0)
    noisy = torch.where(torch.rand(600, 16, generator=generator) < 0.2, 1 - clean, clean)
    return noisy.masked_fill(torch.rand(600, 16, generator=generator) < 0.5, torch.nan), clean, strings


def protein_network(folder):
    i, j = np.loadtxt(Path(folder) / "protein230_edges.csv", delimiter=",", skiprows=1, dtype=int).T
    network = torch.zeros(230, 230, dtype=torch.float64)
    network[i, j] = network[j, i] = 1
    return network


class UserPPCA(torch.nn.Module):
    """PPCA on the scatter matrix, with a flat mean integrated out. Autograd and vmap do the rest."""

    def __init__(self, start, rows, unit):
        super().__init__()
        self.loadings = tmb.stiefel(*start["loadings"].shape, dtype=torch.float64)
        self.loadings.data = start["loadings"].clone()
        self.scales, self.noise = (torch.nn.Parameter(start[name].clone()) for name in ("scales", "noise"))
        tmb.constrain(self, "scales", tmb.decreasing_positive)
        tmb.constrain(self, "noise", constraints.positive)
        self.rows, self.unit = rows, unit

    def log_prob(self, scatter):
        (d, k), noise, signal = self.loadings.shape, self.noise.square(), self.scales.square()
        along = (self.loadings.T @ scatter * self.loadings.T).sum(1)
        quadratic = (scatter.trace() - (along * signal / (signal + noise)).sum()) / noise
        logdet = (signal + noise).log().sum() + (d - k) * noise.log()
        return -0.5 * (quadratic + (self.rows - 1) * logdet + (signal.sum() / 4 + noise) / self.unit**2)

    def symmetries(self):
        return [tmb.ColumnSigns("loadings")]


class UserEigenmodel(torch.nn.Module):
    def __init__(self, start):
        super().__init__()
        self.loadings = tmb.stiefel(*start["loadings"].shape, dtype=torch.float64)
        self.loadings.data = start["loadings"].clone()
        self.eigenvalues, self.intercept = (
            torch.nn.Parameter(start[name].clone()) for name in ("eigenvalues", "intercept")
        )

    def log_prob(self, pairs, signs):
        eta = (self.loadings * self.eigenvalues @ self.loadings.T).flatten().index_select(
            0, pairs
        ) + self.intercept
        prior = self.eigenvalues.square().sum() / len(self.loadings) + self.intercept.square() / 100
        return torch.erfc(eta * (signs * -(0.5**0.5))).log().sum() - prior / 2

    def symmetries(self):
        return [
            tmb.Labels({"loadings": -1, "eigenvalues": -1}, sort_by="eigenvalues"),
            tmb.ColumnSigns("loadings"),
        ]


@dataclass
class Case:
    name: str
    data: torch.Tensor
    model: torch.nn.Module

    @classmethod
    def named(cls, name, folder=None):
        if name == "protein":
            return cls(name, protein_network(folder), tmb.models.NetworkEigenmodel(230, 3).double())
        if name == "bits":
            return cls(name, noisy_bits()[0], tmb.models.ExponentialFamilyPCA(16, 3, "bernoulli").double())
        rows, columns, scales, rank = SPECTRA[name]
        return cls(name, spiked_table(rows, columns, scales), tmb.models.PPCA(columns, rank).double())

    def start(self):
        """The built-in model's own start, which every other side is given for free."""
        with torch.no_grad():
            self.model.initialize(self.data)
        names = ("loadings", "scales", "noise", "mean", "scores", "eigenvalues", "intercept")
        return {
            name: getattr(self.model, name).detach().clone() for name in names if hasattr(self.model, name)
        }

    @property
    def scatter(self):
        centred = self.data - self.data.mean(0)
        return centred.T @ centred

    @property
    def unit(self):
        return float(self.data.var(0, correction=0).sum().sqrt())

    def pairs(self):
        i, j = torch.triu_indices(*self.data.shape, 1)
        return i * len(self.data) + j, 2 * self.data[i, j] - 1

    def user_module(self):
        if self.name == "protein":
            return UserEigenmodel(self.start()), self.pairs()
        return UserPPCA(self.start(), len(self.data), self.unit), (self.scatter,)


def invariants(name, draws):
    """Quantities `(chain, draw, ·)` that the symmetries leave alone. Loadings give a fixed subset of 120 products."""
    draws = {key: np.asarray(value) for key, value in draws.items()}
    frames, rng = draws["loadings"], np.random.default_rng(0)
    if name == "rows":
        return np.concatenate([np.sort(abs(draws["weights"])), (frames**2).sum(-1)], -1)
    d, k = frames.shape[2:]
    first, column = rng.integers(d, size=120), np.arange(120) % k
    second = np.where(np.arange(120) < 60, first, rng.integers(d, size=120))
    if name in ("protein", "bits"):
        weights = draws["eigenvalues"] if name == "protein" else draws["scales"] ** 2
        products = (frames[:, :, first] * frames[:, :, second] * weights[:, :, None]).sum(-1)
        rest = draws["intercept"][..., None] if name == "protein" else draws["mean"]
        return np.concatenate([np.sort(weights), rest, products], -1)
    products = frames[:, :, first, column] * frames[:, :, second, column]
    return np.concatenate([draws["scales"], draws["noise"][..., None], products], -1)


def score(quantities):
    """The smallest bulk ESS and the largest R-hat."""
    ordered = np.moveaxis(quantities, -1, 0)
    ess, rhat = (
        function(ordered, chain_axis=1, draw_axis=2) for function in (array_stats.ess, array_stats.rhat)
    )
    return {"ess": float(np.nan_to_num(ess).min()), "rhat": float(np.nan_to_num(rhat, nan=np.inf).max())}


def words(folder, documents, count):
    """Sparse counts of the commonest words in the first of the NSF abstracts."""
    table = pd.read_csv(folder / "nsf_counts.csv.gz")
    counts = scipy.sparse.csr_matrix((table["count"], (table["doc"], table["word"])))[:documents]
    return counts[:, np.argsort(-counts.getnnz(0), kind="stable")[:count]]
