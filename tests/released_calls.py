"""The calls that wrote the files in tests/data/01cf3cb, under that release. There is a checkpoint for each of its routes."""

import torchmanifold_bayes as tmb
from torchmanifold_bayes import models as M

FEW = {"chains": 2, "warmup": 30, "draws": 4, "seed": 0, "progress": False}
CHECKPOINTS = {
    "rotations": (lambda: M.PPCA(6, 2), "tall", {}),
    "wide-rotations": (lambda: M.PPCA(16, 2), "wide", {}),
    "eigenbasis": (lambda: M.PPCA(6, 2), "tall", {"kernel": tmb.kernels.NUTS(max_depth=4)}),
    "imputing-rotations": (lambda: M.PPCA(20, 3), "long with gaps", {}),
    "augmented": (lambda: M.FactorAnalysis(20, 3), "long with gaps", {}),
    "marginal": (lambda: M.PPCA(6, 2), "gaps", {}),
    "standardized": (lambda: M.FactorAnalysis(6, 1), "uneven", {}),
    "horseshoe": (lambda: M.SparsePCA(6, 2), "tall", {}),
    "horseshoe-with-gaps": (lambda: M.SparsePCA(6, 2), "gaps", {}),
    "scores": (lambda: M.ExponentialFamilyPCA(6, 2), "bits", {}),
    "network": (lambda: M.NetworkEigenmodel(12, 1), "network", {}),
    "mixture": (lambda: M.MixturePPCA(6, 1, 2), "clusters", {"starts": 1}),
    "mixture-with-gaps": (lambda: M.MixturePPCA(6, 1, 2), "gaps", {"starts": 1}),
    "markov": (lambda: M.SubspaceHMM(6, 1, 2), "clusters", {"starts": 1}),
    "field": (lambda: M.KarhunenLoeve(16, 2), "wide", {}),
    "field-with-gaps": (lambda: M.KarhunenLoeve(6, 2), "gaps", {}),
    "wide-field-with-gaps": (lambda: M.KarhunenLoeve(24, 2), "wide with gaps", {}),
    "subspaces": (lambda: M.SubspaceMixture(6, 2), "clusters", {"starts": 1}),
}
"""By folder: the model, its key in tables.pt, and further arguments of `sample`."""
