"""Means of components and scores that do not shrink when their columns mix."""

from typing import Any

from torch import Tensor

from ...parameters.target import device_of
from ...posterior import Posterior
from ...posterior.mixing import reference, turn_towards

_MEAN_DRAWS = 400
"""Their error is a twentieth of the posterior's sd, and more draws would each cost a pass over the table."""


def _weights(model: Any) -> Tensor:
    return model.score_weights(model.batched_values())[0]


def _drawn_weights(posterior: Posterior) -> Tensor:
    if not hasattr(posterior.module, "score_weights"):
        raise ValueError(
            "posterior must hold a built-in model whose forward gives scores, such as PPCA; after Posterior.load, pass "
            "it as module."
        )
    return posterior.thinned(_MEAN_DRAWS).apply(_weights)


def mean_components(posterior: Posterior) -> Tensor:
    """The mean `([group,] n_features, rank)` of loadings × scales, with each draw rotated to one orientation first.

    Components of similar scale turn into each other from draw to draw, so their plain means shrink. These do not.

    >>> weights = mean_components(tmb.models.sample_prior(tmb.models.PPCA(5, 2), draws=20, seed=0))
    """
    weights = _drawn_weights(posterior)
    return (weights @ turn_towards(reference(weights), weights)).mean((0, 1)).to(device_of(posterior.module))


def mean_scores(posterior: Posterior, *data: Any) -> Tensor:
    """The mean `(rows, rank)` of `model(*data)` in the orientation of `mean_components`, over about 400 draws.

    `mean_scores(posterior, X) @ mean_components(posterior).T` is the fitted table, less its mean.

    >>> prior = tmb.models.sample_prior(tmb.models.PPCA(5, 2), draws=20, seed=0)
    >>> scores = mean_scores(prior, torch.randn(10, 5))
    """
    mean = reference(_drawn_weights(posterior))
    # A new group is turned as the first is.
    groups = posterior.module.prepare(*data)[-1].clamp_min(0) if mean.ndim > 2 else None

    def scores(model: Any) -> Tensor:
        own = model(*data)
        turn = turn_towards(mean, _weights(model)).to(own.dtype)
        return own @ turn if groups is None else (own.unsqueeze(1) @ turn[groups])[:, 0]

    return posterior.thinned(_MEAN_DRAWS).expect(scores)
