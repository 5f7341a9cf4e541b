"""Time and peak memory as a problem grows tenfold, and on the largest problems."""

import argparse
import json
import time

import numpy as np
import torch

import torchmanifold_bayes as tmb

from .cases import spiked_table
from .report import in_fresh_process, print_result, publish

BASE = {"rows": 300, "columns": 30, "rank": 2, "chains": 4, "draws": 50}


def timed(model, X, **options):
    began = time.perf_counter()
    posterior = tmb.sample(model, X, seed=0, progress=False, **options)
    health = posterior.diagnose()
    result = {"seconds": time.perf_counter() - began, "rhat": health.rhat, "ess": health.ess}
    return result | {"size": f"{posterior.chains} × {posterior.draws}"}


def grown(rows, columns, rank, chains, draws, missing):
    X = spiked_table(rows, columns, np.geomspace(20, 5, rank).tolist())
    X[torch.rand(X.shape, generator=torch.Generator().manual_seed(0)) < missing] = torch.nan
    return timed(tmb.models.PPCA(columns, rank), X, chains=chains, draws=draws, warmup=50)


def corpus(documents=13_000, words=78_000, topics=30, length=120):
    """Counts in which each document draws from two of 30 overlapping vocabularies."""
    generator = torch.Generator().manual_seed(0)
    chosen = torch.randint(topics, (documents, 2), generator=generator).repeat(1, length // 2)
    ranks = (torch.rand(documents, length, generator=generator) * np.log(words)).exp().long()
    index = torch.stack(
        [
            torch.arange(documents).repeat_interleave(length),
            ((chosen * (words // topics) + ranks) % words).flatten(),
        ]
    )
    return torch.sparse_coo_tensor(
        index, torch.ones(index.shape[1]), (documents, words), check_invariants=True
    ).coalesce()


TEN = np.geomspace(40, 4, 10).tolist()
LARGE = {
    "PPCA, 1,000,000 × 100, rank 10": lambda: timed(tmb.models.PPCA(100, 10), spiked_table(10**6, 100, TEN)),
    "PPCA, 200 × 20,000, rank 10": lambda: timed(
        tmb.models.PPCA(20_000, 10), spiked_table(200, 20_000, [10 * s for s in TEN])
    ),
    "KarhunenLoeve, 50 × 10,000, rank 3": lambda: timed(
        tmb.models.KarhunenLoeve(10_000, 3), spiked_table(50, 10_000, [1.0]).cumsum(1) / 100
    ),
    "SphericalTopicModel, 13,000 × 78,000, 30 topics": lambda: timed(
        tmb.models.SphericalTopicModel(78_000, 30), corpus()
    ),
}


def growth_rows():
    for factor in (None, *BASE):
        sizes = BASE | ({factor: 10 * BASE[factor]} if factor else {})
        runs = [in_fresh_process(__spec__.name, json.dumps(sizes | {"missing": share})) for share in (0, 0.1)]
        yield [
            f"10 × {factor}" if factor else "base",
            *(text for run in runs for text in (f"{run['seconds']:.1f}", f"{run['peak_mb']:.0f}")),
        ]


def large_rows():
    for name in LARGE:
        run = in_fresh_process(__spec__.name, name)
        print(name, run, flush=True)
        yield [
            name,
            *(
                [
                    f"{run['seconds']:.0f}",
                    f"{run['peak_mb']:.0f}",
                    run["size"],
                    f"{run['rhat']:.3f}",
                    f"{run['ess']:.0f}",
                ]
                if run
                else ["unfinished"] * 5
            ),
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    if one := parser.parse_args().one:
        print_result(LARGE[one]() if one in LARGE else grown(**json.loads(one)))
    else:
        publish(
            "growth", ["PPCA", "complete: s", "peak MB", "10% missing: s", "peak MB"], list(growth_rows())
        )
        publish(
            "large", ["problem", "seconds", "peak MB", "chains × draws", "R-hat", "ESS"], list(large_rows())
        )
