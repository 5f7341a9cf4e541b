"""Variational layers: a fresh orthonormal weight for each forward pass."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor, nn
from torch.nn.utils import parametrize

from .._checks import require_positive
from .._random import normal
from ..geometry.frames import identity, without_autocast
from ..geometry.grassmann import graph_chart
from ..geometry.stiefel import cayley_chart
from ..parameters.constrain import chart_of, locate
from ..parameters.frame_charts import FrameChart
from .gain import has_gain, part_names
from .layers import OrthogonalLinear
from .orthogonal import orthogonalize

M = TypeVar("M", bound=nn.Module)


class FrameNoise(nn.Module):
    """Moves a frame by Gaussian Cayley coordinates, with one learned scale per column.

    The law is unchanged by rotations that fix the frame, so its KL divergence from the uniform prior depends on
    the scales alone, and no basis of the frame's complement is needed.
    """

    blocks = 1

    def __init__(self, chart: FrameChart, like: Tensor, scale: float, generator: Generator | None) -> None:
        super().__init__()
        self.n, self.k, self.wide, self.subspace = chart.n, chart.k, chart.wide, chart.subspace
        self.generator, self.stochastic, self.blocks = generator, False, chart.blocks
        self.log_scale = nn.Parameter(like.new_full((self.k,), math.log(scale / math.sqrt(self.n))))

    def _scales(self) -> tuple[Tensor, Tensor]:
        scale = self.log_scale.to(torch.promote_types(self.log_scale.dtype, torch.float32)).exp()
        return scale, (scale[:, None] * scale).sqrt()

    def forward(self, weight: Tensor) -> Tensor:
        if not self.stochastic:
            return weight
        scale, pair_scale = self._scales()
        with without_autocast(weight):
            matrix = weight.flatten(1).to(scale.dtype)
            matrix = matrix if self.blocks == 1 else matrix.unflatten(0, (self.blocks, -1))
            frame = matrix.mT if self.wide else matrix
            noise = normal(frame, self.generator)
            inside = frame.mT @ noise
            outward, eye = (noise - frame @ inside) * scale, identity(self.k, frame)
            if self.subspace:
                root = torch.linalg.cholesky_ex(eye + outward.mT @ outward).L
                moved = torch.linalg.solve_triangular(root.mT, frame + outward, upper=True, left=False)
            else:
                core = eye - (inside - inside.mT) * pair_scale / 8**0.5 + outward.mT @ outward / 4
                moved = (2 * frame + outward) @ torch.linalg.inv_ex(core).inverse - frame
        return (moved.mT if self.wide else moved).reshape(weight.shape).to(weight.dtype).contiguous()

    def kl_divergence(self) -> Tensor:
        scale, pair_scale = self._scales()
        scales, chart = scale.repeat(self.n - self.k), graph_chart
        if not self.subspace:
            rows, columns = torch.triu_indices(self.k, self.k, 1, device=scale.device)
            scales, chart = torch.cat([pair_scale[rows, columns], scales]), cayley_chart
        with without_autocast(scale):
            log_prior = chart(scales * normal(scales, self.generator), self.n, self.k)[1]
        return -self.blocks * (
            scales.log().sum() + len(scales) * math.log(2 * math.pi * math.e) / 2 + log_prior
        )


def _orthonormal_weights(module: nn.Module) -> list[str]:
    return [
        f"{path}.{leaf}".lstrip(".")
        for path, owner in module.named_modules()
        if parametrize.is_parametrized(owner)
        for leaf in owner.parametrizations  # type: ignore[union-attr]
        if isinstance(chart_of(owner, str(leaf)), FrameChart)
    ]


def make_variational(
    module: M,
    names: Iterable[str] | None = None,
    *,
    scale: float = 0.05,
    via: str = "qr",
    generator: Generator | None = None,
) -> M:
    """Give weights of a network a variational posterior under the uniform prior, in place, and return it.

    Every forward pass then draws a new orthonormal weight, in training and evaluation mode alike. Add
    `kl_divergence(module) / n_rows` to a mean loss, and make the optimiser after this call.

    Args:
        names: layers, or dotted weights such as "gru.weight_hh_l0". Plain ones are orthogonalised first, by `via`.
            The default is every weight that is already orthonormal.
        scale: the starting spread of each column, as an angle in radians.
        generator: the source of the draws; by default the global state, as for dropout.

    >>> net = make_variational(torch.nn.Sequential(torch.nn.Linear(8, 4), torch.nn.Linear(4, 1)), ["0"])
    """
    require_positive("scale", scale)
    layers = dict(module.named_modules())
    chosen = _orthonormal_weights(module) if names is None else []
    for name in [names] if isinstance(names, str) else names or ():
        inner = (_orthonormal_weights(layers[name]) or ["weight"]) if name in layers else [""]
        chosen += [f"{name}.{leaf}".strip(".") for leaf in inner]
    if not chosen:
        raise ValueError(
            "The module has no orthonormal weight; say in names which layers to make variational."
        )
    for name in chosen:
        path, dot, leaf = name.rpartition(".")
        name = path + dot + part_names(leaf)[0] if has_gain(layers.get(path), leaf) else name
        if name not in _orthonormal_weights(module):
            orthogonalize(module, name, via=via)
        owner, leaf = locate(module, name)
        noise = FrameNoise(owner.parametrizations[leaf][0], getattr(owner, leaf).detach(), scale, generator)
        parametrize.register_parametrization(owner, leaf, noise)
        noise.stochastic = True
    return module


def kl_divergence(module: nn.Module) -> Tensor:
    """An unbiased, differentiable estimate of the KL divergence of all variational weights from their priors.

    >>> penalty = kl_divergence(VariationalLinear(8, 4))
    """
    terms = [part.kl_divergence() for part in module.modules() if isinstance(part, FrameNoise)]
    if not terms:
        raise ValueError("module has no variational weight; call make_variational first.")
    return torch.stack(terms).sum()


@contextmanager
def posterior_mean(module: nn.Module) -> Iterator[None]:
    """Within this context, variational weights take their central value and outputs are deterministic.

    >>> layer = VariationalLinear(8, 4)
    >>> with posterior_mean(layer):
    ...     output = layer(torch.randn(2, 8))
    """
    noises = {part: part.stochastic for part in module.modules() if isinstance(part, FrameNoise)}
    try:
        for noise in noises:
            noise.stochastic = False
        yield
    finally:
        for noise, before in noises.items():
            noise.stochastic = before


class VariationalLinear(OrthogonalLinear):
    """`OrthogonalLinear` with a fresh weight for each forward pass; see `make_variational`. The bias is a point.

    >>> output = VariationalLinear(8, 4)(torch.randn(2, 8))
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        *,
        scale: float = 0.05,
        generator: Generator | None = None,
        **options: Any,
    ) -> None:
        super().__init__(in_features, out_features, bias, **options)
        make_variational(self, scale=scale, generator=generator)
