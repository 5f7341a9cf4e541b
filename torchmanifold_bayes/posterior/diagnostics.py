"""Convergence checks. R-hat, ESS and MCSE come from arviz-stats; a cheap screen picks the entries to ask about."""

import bisect
import functools
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .stalls import worst_stall

RHAT_LIMIT, ESS_LIMIT = 1.01, 400
"""The thresholds of Vehtari, Gelman, Simpson, Carpenter and Bürkner."""
PARETO_LIMIT = 0.7
"""Of the tail index of importance ratios, after Vehtari, Simpson, Gelman, Yao and Gabry."""
SLIGHT_WEIGHT = 0.5 / ESS_LIMIT**0.5
"""Modes with less of the mass than this cannot move a probability by more than its Monte Carlo error."""
VERY_MANY = 10_000
"""Up to this many entries, a default run's 2,000 draws keep the worst R-hat under the limit if they mix well."""
_FALSE_ALARMS = 1e-3
"""How often independent draws of very many entries may fail."""
_DIVERGENCE_LIMIT = 1 / 2000
"""Rarer divergences cannot hide a region with enough mass to move a summary."""
_MODE_GAP, _FEWEST_MODE_DRAWS = 5, 50
"""Chains that merely mix slowly seldom lie this many of their own sds apart, once they have this many draws."""
_SUSPECTS = 2
"""For each of the screen's scores, how many entries get the exact statistics."""
_TAILS = {"method": "tail", "prob": (0.05, 0.95)}
_LEAST_ACCEPTANCE, _COARSEST_LOG_PROB = 0.02, 0.1
"""A rounding of the log density by more changes acceptance probabilities by over a tenth."""
_FLAT_SD = 1e-3
"""A log density that varies less is constant but for rounding."""
_STRETCHES = 16
"""The variance of the means of this many stretches of each chain stands in for 1/ESS."""
_PIECE_NUMBERS, _FEWEST_ENTRIES = 2**19, 64
"""The screen works on pieces that stay in the processor's cache, but whose rows fill some cache lines."""


def array_stats() -> Any:
    """Imported on first use, because it takes seconds."""
    from arviz_stats.base import array_stats

    return array_stats


@functools.lru_cache(2)
def _scores_by_rank(count: int) -> np.ndarray:
    """Blom's, for the ranks 1, 1.5, 2 and so on."""
    ranks = torch.arange(2, 2 * count + 1, dtype=torch.float64, device="cpu") / 2
    return torch.special.ndtri((ranks - 3 / 8) / (count + 1 / 4)).numpy()


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Of each entry's draws `(entries, ...)`, with mean ranks for ties. arviz-stats takes five times as long for these."""
    flat = draws.reshape(len(draws), -1)
    scores = np.full(flat.shape, np.nan)
    for own, numbers in zip(scores, flat, strict=True):
        ordered = numbers[order := numbers.argsort()]
        edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
        if not np.isnan(ordered[-1]):
            own[order] = _scores_by_rank(len(own))[edges[:-1] + edges[1:] - 1].repeat(np.diff(edges))
    return scores.reshape(draws.shape)


def _by_ranks(kind: str, draws: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat or bulk ESS of `(entries, chain, draw)`."""
    half, plain = draws.shape[2] // 2, getattr(array_stats(), kind)
    forms = [np.concatenate([draws[..., :half], draws[..., -half:]], 1)]
    if kind == "rhat":
        forms.append(abs(forms[0] - np.median(forms[0], (1, 2), keepdims=True)))
    return np.fmax.reduce([plain(_normal_scores(form), method="identity") for form in forms])


def statistic(kind: str, draws: Tensor, **options: Any) -> Tensor:
    """arviz-stats' "rhat", "ess" or "mcse" of each entry of `(chain, draw, entries)`; NaN where constant."""
    draws = draws.detach().cpu().double()
    if kind == "rhat" and len(draws) == 1:
        half = draws.shape[1] // 2
        draws = torch.cat([draws[:, :half], draws[:, half : 2 * half]])
    if draws.shape[1] < 4 or not draws.shape[2]:
        return draws.new_full(draws.shape[2:], torch.nan)
    by_entry = draws.permute(2, 0, 1).contiguous().numpy()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        is_ranked = not options and kind != "mcse" and draws.shape[1] >= 8
        result = _by_ranks(kind, by_entry) if is_ranked else getattr(array_stats(), kind)(by_entry, **options)
    return torch.as_tensor(np.where(np.ptp(by_entry, (1, 2)) == 0, np.nan, result), device="cpu")


def entries(draws: Tensor) -> Tensor:
    return draws.reshape(*draws.shape[:2], -1)


def _screen(draws: Tensor) -> Tensor:
    """`(4, entries)`: how much half-chains differ in mean and in spread, and how much short stretches do in each."""
    scores = []
    length = draws.shape[1] // _STRETCHES * _STRETCHES or draws.shape[1] // 2 * 2
    stretches = _STRETCHES if length >= _STRETCHES else 2
    for part in draws[:, :length].split(max(_FEWEST_ENTRIES, _PIECE_NUMBERS // (len(draws) * length)), 2):
        part = part if part.is_floating_point() else part.float()
        # Subtracting any one draw is enough to make float32 safe, and saves a pass over memory.
        centred = torch.sub(part, part[0, -1], out=part.new_empty(part.shape, dtype=torch.float32))
        by_stretch = centred.view(len(part), stretches, -1, part.shape[2])
        means = by_stretch.mean(2)
        centred.sub_(means.mean((0, 1))).abs_()
        spreads = by_stretch.mean(2)
        variance = centred.square_().flatten(0, 1).mean(0)
        halves = [_variance(x.reshape(2 * len(x), -1, x.shape[2]).mean(1)) for x in (means, spreads)]
        folded_variance = variance - spreads.mean((0, 1)).square()
        scores.append(torch.stack([*halves, *(_variance(x.flatten(0, 1)) for x in (means, spreads))]))
        scores[-1] /= torch.stack([variance, folded_variance] * 2)
    return torch.cat(scores, 1).nan_to_num(0.0, 0.0, 0.0)


def _variance(rows: Tensor) -> Tensor:
    """`Tensor.var` is many times slower along a leading dimension."""
    return (rows - rows.mean(0)).square().mean(0)


def _is_finite(draws: Tensor) -> bool:
    """A finite sum settles it in one pass."""
    return bool(draws.sum().isfinite()) or all(chain.isfinite().all() for chain in draws)


class _Worst(NamedTuple):
    """Of one statistic: its value, and the name and flat place of the entry that has it."""

    value: float
    name: str = ""
    place: int = 0


def _worst(values: Mapping[str, Tensor]) -> tuple[_Worst, ...]:
    """The largest R-hat, and the least bulk and tail ESS, of the screen's suspects."""
    if not values:
        return _Worst(1.0), _Worst(math.inf), _Worst(math.inf)
    for name, value in values.items():
        if not _is_finite(value):
            return _Worst(math.inf, name), _Worst(0.0, name), _Worst(0.0, name)
    flat = {name: entries(value) for name, value in values.items()}
    names, starts = list(flat), [0, *itertools.accumulate(value.shape[2] for value in flat.values())]
    scores = torch.cat([_screen(value) for value in flat.values()], 1)
    top = scores.topk(min(_SUSPECTS, starts[-1]), 1).indices
    found = []
    for kind, rows, options in (("rhat", top[:2], {}), ("ess", top[::2], {}), ("ess", top[2:], _TAILS)):
        places = [(bisect.bisect(starts, index) - 1, index) for index in rows.unique().tolist()]
        suspects = [(names[owner], index - starts[owner]) for owner, index in places]
        draws = torch.stack([flat[name][..., index].double() for name, index in suspects], 2)
        result = statistic(kind, draws, **options).nan_to_num(1.0 if kind == "rhat" else math.inf, math.inf)
        position = int(result.argmax() if kind == "rhat" else result.argmin())
        found.append(_Worst(float(result[position]), *suspects[position]))
    return tuple(found)


def _of_log_prob(stats: Mapping[str, Tensor]) -> tuple[float, float]:
    """Its R-hat and ESS. Errors that are small in each of many entries add up there."""
    draws = stats.get("log_prob")
    if draws is None or not draws.double().std() > _FLAT_SD:
        return 1.0, math.inf
    return float(statistic("rhat", draws.unsqueeze(2))), float(statistic("ess", draws.unsqueeze(2)))


def rhat_limit(chains: int, draws: int, count: int) -> float:
    """1.01, unless the worst of `count` entries would exceed that by chance even if all draws were independent."""
    if count <= VERY_MANY:
        return RHAT_LIMIT
    from scipy.special import fdtri

    # Half-chains of n independent draws have R-hat² = 1 + (F − 1)/n, once for the bulk and once for the tails.
    halves = max(2 * chains, 4)
    n = chains * draws // halves
    ratio = 1 / fdtri(halves * (n - 1), halves - 1, _FALSE_ALARMS / (2 * count))
    return max(RHAT_LIMIT, math.sqrt(1 + (ratio - 1) / n))


@dataclass(frozen=True)
class Diagnosis:
    """The worst R-hat and bulk ESS, and what is wrong in plain words.

    The `invariant_` pair, and `tail_ess`, ignore the signs of frames whose symmetries the model has not declared.
    `rhat_limit` is 1.01, or for more than 10,000 entries in short chains, what the worst of them could reach by chance.
    The `log_prob_` pair are those of the log density. `stall` is above 1 if a chain stood still for long enough to
    distort a variance.

    `searched` says whether a search for modes was made, and `search` how, or why not. `several_modes` says that the
    chains fall into groups whose values or log densities never meet, or that a search found several. The other figures
    are then the worst of any of `Posterior.modes()`, but for the lightest, which together hold at most 2.5% of the mass.
    `is_doubted` says that the search did not finish, the density changed or is too coarse, or the chains never moved.
    """

    rhat: float
    ess: float
    invariant_rhat: float
    invariant_ess: float
    divergences: int
    problems: tuple[str, ...]
    rhat_limit: float = RHAT_LIMIT
    several_modes: bool = False
    tail_ess: float = math.inf
    log_prob_rhat: float = 1.0
    log_prob_ess: float = math.inf
    stall: float = 0.0
    searched: bool = False
    search: str = ""
    is_doubted: bool = False

    @property
    def converged(self) -> bool:
        agree = self.rhat <= self.rhat_limit and self.log_prob_rhat <= self.rhat_limit
        suffice = all(ess >= ESS_LIMIT for ess in (self.ess, self.tail_ess, self.log_prob_ess))
        return agree and suffice and self.stall <= 1 and not (self.several_modes or self.is_doubted)


def _groups(draws: Tensor) -> list[int]:
    """The sizes of the groups into which the chains of one quantity `(chain, draw)` fall."""
    ordered = draws.double()[draws.double().mean(1).argsort()]
    sds = ordered.std(1)
    apart = ordered.amax(1).cummax(0).values[:-1] < ordered.amin(1).flip(0).cummin(0).values.flip(0)[1:]
    apart &= (ordered.mean(1).diff() > _MODE_GAP * sds.maximum(sds.roll(-1))[:-1]) & (sds.median() > 0)
    return torch.tensor([-1, *apart.nonzero()[:, 0].tolist(), len(draws) - 1], device="cpu").diff().tolist()


def _several_modes(quantities: Mapping[str, Tensor], was_searched: bool) -> list[str]:
    for name, draws in quantities.items():
        if draws.shape[1] >= _FEWEST_MODE_DRAWS and len(sizes := _groups(draws)) > 1:
            return [
                f"The chains are in several modes: by {name}, they fall into groups of {sizes} that never meet. The "
                "share of the chains in a mode is not its weight, so do not trust pooled means or intervals."
                + ("" if was_searched else " sample(..., starts=16) finds the modes and weighs them.")
            ]
    return []


def _divergence_problems(divergences: int, total: int) -> list[str]:
    if divergences <= _DIVERGENCE_LIMIT * total:
        return []
    return [
        f"{divergences} of {total} transitions diverged, so part of the posterior may be unexplored. Raise "
        "target_accept, or check where the density is NaN or has a very narrow neck."
    ]


def _sampler_doubts(stats: Mapping[str, Tensor]) -> list[str]:
    """Chains that cannot move, or cannot tell states apart, may agree perfectly."""
    doubts = []
    if "acceptance" in stats and float(stats["acceptance"].mean()) < _LEAST_ACCEPTANCE:
        doubts.append(
            "Almost no proposal was accepted, so the chains have not moved. Check the density and its gradient."
        )
    if "log_prob" in stats:
        size = float(stats["log_prob"].abs().median())
        if size * torch.finfo(stats["log_prob"].dtype).eps > _COARSEST_LOG_PROB:
            doubts.append(
                f"The log density is near {size:.0e}, where {stats['log_prob'].dtype} has too little precision to "
                "compare two states. Use module.double(), or subtract a constant from each row's term."
            )
    return doubts


def diagnose(values: Mapping[str, Tensor], stats: Mapping[str, Tensor], info: Mapping[str, Any]) -> Diagnosis:
    chains, draws = next(iter(values.values())).shape[:2]
    divergences = int(stats["divergent"].sum()) if "divergent" in stats else 0
    doubts = _sampler_doubts(stats)
    problems = _divergence_problems(divergences, chains * draws * info.get("thin", 1)) + doubts
    if draws < 8:
        problems.append(f"{draws} draws per chain are too few to judge convergence; raise draws.")
        return Diagnosis(math.nan, math.nan, math.nan, math.nan, divergences, tuple(problems))
    skipped = info.get("unidentified", ())
    judged = {name: v for name, v in values.items() if name not in skipped and v.numel()} or dict(values)
    (rhat, rhat_name, entry), (ess, _, _), _ = invariant = _worst(judged)
    limit = rhat_limit(chains, draws, sum(value[0, 0].numel() for value in judged.values()))
    frames = [name for name in info.get("undeclared_frames", ()) if name in judged]
    if frames and (rhat > limit or ess < ESS_LIMIT):
        invariant = _worst(judged | {name: judged[name].abs() for name in frames})
    (invariant_rhat, *_), bulk, tail = invariant
    watched = {"their log density": stats["log_prob"]} if "log_prob" in stats else {}
    if rhat > limit and rhat_name not in frames:
        watched = {rhat_name: entries(judged[rhat_name])[..., entry]} | watched
    modes = _several_modes(watched, info.get("starts", 1) > 1)
    if rhat_name in frames and rhat > limit and invariant_rhat - 1 < (rhat - 1) / 3:
        problems.append(
            f"The chains disagree on the signs in {rhat_name} (R-hat {rhat:.2f}; {invariant_rhat:.3f} without signs). If "
            f"the model ignores them, give it a method symmetries() that returns [tmb.ColumnSigns({rhat_name!r})]."
        )
    elif rhat > limit:
        cause = (
            "Run longer with more draws and warmup."
            if rhat < 1.1 and not modes
            else info.get("advice")
            or f"The posterior may have several modes or an undeclared symmetry, or be improper in {rhat_name}."
        )
        problems.append(
            f"The chains have not converged: R-hat of {rhat_name} is {rhat:.3f}, above {limit:.4g}. {cause}"
        )
    log_prob_rhat, log_prob_ess = _of_log_prob(stats)
    if log_prob_rhat > limit >= rhat:
        problems.append(
            f"The chains have not converged: R-hat of the log density is {log_prob_rhat:.3f}, above {limit:.4g}. Run "
            "longer with more draws and warmup."
        )
    sizes = {bulk.name: bulk.value, f"the tails of {tail.name}": tail.value, "the log density": log_prob_ess}
    if scarce := next((name for name, size in sizes.items() if size < ESS_LIMIT), None):
        problems.append(
            f"The effective sample size of {scarce} is only {sizes[scarce]:.0f}; below {ESS_LIMIT}, intervals "
            "and R-hat are unreliable. Raise draws or chains."
        )
    stall = worst_stall({name: v for name, v in judged.items() if name in info.get("parameters", judged)})
    if stall.harm > 1:
        problems.append(
            f"Chain {stall.chain} stood still in {stall.name} for {stall.length} draws, which distorts its spread. Raise "
            "target_accept or draws."
        )
    figures = rhat, ess, invariant_rhat, bulk.value, divergences
    further = tail.value, log_prob_rhat, log_prob_ess, stall.harm
    return Diagnosis(*figures, (*problems, *modes), limit, bool(modes), *further, is_doubted=bool(doubts))


def with_history(health: Diagnosis, info: Mapping[str, Any]) -> Diagnosis:
    """With what the draws cannot show: how the run began, and why it ended."""
    doubts, searched = info.get("doubts", ()), info.get("starts", 1) > 1
    ending = [info["stopped"]] if "stopped" in info and not health.converged else []
    search = info.get("search") or (
        "A search for modes was made." if searched else "No search for modes was made."
    )
    problems = (*health.problems, *ending, *doubts)
    return replace(
        health,
        problems=problems,
        searched=searched,
        search=search,
        is_doubted=health.is_doubted or bool(doubts),
    )


def weighty_count(infos: Sequence[Mapping[str, Any]]) -> int:
    """Of modes, heaviest first, how many must count before the rest are slight even at their upper limits."""
    highest = [info.get("weight_interval", [info["weight"]])[-1] for info in infos]
    return sum(sum(highest[index:]) >= SLIGHT_WEIGHT for index in range(len(highest)))


def _weight_in_words(info: Mapping[str, Any]) -> str:
    interval = " ({:.3f} to {:.3f})".format(*info["weight_interval"]) if "weight_interval" in info else ""
    return f"{info['weight']:.3f}{interval}"


def diagnose_together(healths: Sequence[Diagnosis], infos: Sequence[Mapping[str, Any]]) -> Diagnosis:
    """Of modes that were sampled apart, heaviest first. Their mixed draws would look better than they are."""
    healths = healths[: weighty_count(infos)]
    if len(healths) == 1:
        return healths[0]
    method = ", by a Laplace approximation that may be far off" * math.isnan(infos[0]["weight_error"])
    problems = [
        "The posterior has several modes, which chains do not pass between. Their estimated weights are "
        f"{', '.join(map(_weight_in_words, infos))}{method}. The draws are mixed by those weights; posterior.modes() "
        "gives each mode by itself.",
        *(
            f"In mode {index}: {problem}"
            for index, health in enumerate(healths)
            for problem in health.problems
        ),
    ]
    highest = ("rhat", "invariant_rhat", "log_prob_rhat", "rhat_limit", "stall")
    lowest = ("ess", "invariant_ess", "tail_ess", "log_prob_ess")
    worst = {name: max(getattr(health, name) for health in healths) for name in highest}
    worst |= {name: min(getattr(health, name) for health in healths) for name in lowest}
    divergences = sum(health.divergences for health in healths)
    return Diagnosis(divergences=divergences, problems=tuple(problems), several_modes=True, **worst)
