"""Pyro's NUTS, Mici's constrained NUTS and geoopt's RHMC on the PPCA cases.

Each runs two chains for a fixed time. They run one after the other, but are charged as if on two cores.
"""

import time

import numpy as np
import torch

import torchmanifold_bayes as tmb

from .cases import invariants, score

SECONDS_PER_CHAIN = 20.0


def _problem(case):
    """The start and log density in (frame, log gaps and log noise)."""
    start, scatter, rows, unit = case.start(), case.scatter, len(case.data), case.unit
    logs = torch.cat([-start["scales"].diff(append=torch.zeros(1)), start["noise"][None]]).log()

    def log_density(frame, logs):
        (d, k), signal, noise = (
            frame.shape,
            logs[:-1].exp().flip(0).cumsum(0).flip(0).square(),
            (2 * logs[-1]).exp(),
        )
        quadratic = (
            scatter.trace() - ((scatter @ frame * frame).sum(0) * signal / (signal + noise)).sum()
        ) / noise
        logdet = (signal + noise).log().sum() + (d - k) * noise.log()
        return logs.sum() - 0.5 * (quadratic + (rows - 1) * logdet + (signal.sum() / 4 + noise) / unit**2)

    return start["loadings"], logs, log_density


def _measure(case, chain, seed):
    """`chain(seed, calls)` yields draws (frame, logs) after its own warm-up."""
    chains, calls, seconds, sampling = [], [0], 0.0, 0.0
    for index in range(2):
        began, first, draws = time.perf_counter(), 0.0, []
        for frame, logs in chain(2 * seed + index, calls):
            first = first or time.perf_counter()
            draws.append((np.array(frame), np.array(logs)))
            if time.perf_counter() - first > SECONDS_PER_CHAIN:
                break
        seconds, sampling = (
            seconds + (time.perf_counter() - began) / 2,
            sampling + (time.perf_counter() - first) / 2,
        )
        chains.append(draws)
    length = min(map(len, chains))
    frames, logs = (
        np.array([[draw[part] for draw in draws[:length]] for draws in chains]) for part in (0, 1)
    )
    draws = {
        "loadings": frames,
        "scales": np.exp(logs[..., -2::-1]).cumsum(-1)[..., ::-1],
        "noise": np.exp(logs[..., -1]),
    }
    return score(invariants(case.name, draws)) | {
        "seconds": seconds,
        "sampling_seconds": sampling,
        "gradients": calls[0],
    }


def pyro(case, seed):
    from pyro.infer import NUTS

    frame, logs, log_density = _problem(case)

    def chain(seed, calls):
        def potential(free):
            calls[0] += 1
            return free["Z"].square().sum() / 2 - log_density(tmb.geometry.polar(free["Z"]), free["logs"])

        torch.manual_seed(seed)
        kernel = NUTS(potential_fn=potential, max_tree_depth=8)
        kernel.initial_params = free = {"Z": frame * len(frame) ** 0.5, "logs": logs.clone()}
        kernel.setup(150)
        for step in range(10**6):
            free = kernel.sample(free)
            if step >= 150:
                yield tmb.geometry.polar(free["Z"].detach()).numpy(), free["logs"].detach().numpy()

    return _measure(case, chain, seed)


def mici(case, seed):
    import mici

    frame, logs, _ = _problem(case)
    (d, k), scatter, rows, unit = frame.shape, case.scatter.numpy(), len(case.data), case.unit
    i, j = np.triu_indices(k)

    def split(q):
        return q[: d * k].reshape(d, k), q[d * k :]

    def jacobian(q):
        result = np.zeros((len(i), d, k))
        result[np.arange(len(i)), :, i] += split(q)[0][:, j].T
        result[np.arange(len(i)), :, j] += split(q)[0][:, i].T
        return np.pad(result.reshape(len(i), -1), ((0, 0), (0, k + 1)))

    def chain(seed, calls):
        def gradient_and_value(q):
            calls[0] += 1
            frame, logs = split(q)
            scales, noise, pushed = np.exp(logs[-2::-1]).cumsum()[::-1], np.exp(2 * logs[-1]), scatter @ frame
            along, total = (pushed * frame).sum(0), scales**2 + noise
            rest = scatter.trace() - along.sum()
            value = (
                (along / total).sum()
                + rest / noise
                + (rows - 1) * (np.log(total).sum() + (d - k) * np.log(noise))
            )
            slope = (rows - 1) / total - along / total**2
            by_noise = noise * (slope.sum() + (rows - 1) * (d - k) / noise - rest / noise**2 + unit**-2)
            by_logs = (
                np.append(np.exp(logs[:-1]) * (scales * (slope + 0.25 / unit**2)).cumsum(), by_noise) - 1
            )
            value += ((scales**2).sum() / 4 + noise) / unit**2
            return np.append(pushed * (1 / total - 1 / noise), by_logs), value / 2 - logs.sum()

        system = mici.systems.DenseConstrainedEuclideanMetricSystem(
            lambda q: gradient_and_value(q)[1],
            lambda q: (split(q)[0].T @ split(q)[0] - np.eye(k))[i, j],
            grad_neg_log_dens=gradient_and_value,
            jacob_constr=jacobian,
        )
        integrator = mici.integrators.ConstrainedLeapfrogIntegrator(system)
        sampler = mici.samplers.DynamicMultinomialHMC(
            system, integrator, np.random.default_rng(seed), max_tree_depth=8
        )
        options = {"display_progress": False, "trace_funcs": [lambda state: {"q": state.pos}]}
        states = sampler.sample_chains(
            100, 1, [np.append(frame.numpy(), logs.numpy())], **options
        ).final_states
        while True:
            states, traces, _ = sampler.sample_chains(0, 20, states, adapters=[], **options)
            yield from map(split, traces["q"][0])

    return _measure(case, chain, seed)


def geoopt(case, seed):
    import geoopt

    frame, logs, log_density = _problem(case)

    def chain(seed, calls):
        torch.manual_seed(seed)
        point = [
            geoopt.ManifoldParameter(frame.clone(), geoopt.CanonicalStiefel()),
            geoopt.ManifoldParameter(logs.clone()),
        ]

        def closure():
            calls[0] += 1
            return log_density(*point)

        # RHMC has no adaptation, so it is given a step from the largest curvature.
        stiffest = float(torch.linalg.eigvalsh(case.scatter)[-1]) + 2 * case.data.numel()
        sampler = geoopt.samplers.RHMC(point, epsilon=0.5 / stiffest**0.5, n_steps=30)
        for step in range(10**6):
            sampler.step(closure)
            if step >= 50:
                yield point[0].detach().numpy(), point[1].detach().numpy()

    return _measure(case, chain, seed)
