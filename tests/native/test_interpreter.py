"""Each of the interpreter's operations, and the compiled integrator, against torch."""

from random import Random

import mpmath
import pytest
import torch
from torch import distributions as D
from torch.nn import functional as F

import tests.inference.test_integrator as suite
import torchmanifold_bayes as tmb
from tests.models.zoo import ZOO, example
from tests.support import DOUBLE, VALIDATES_UNSEEN, frames, generator
from torchmanifold_bayes.inference.distributed import Pool
from torchmanifold_bayes.inference.mcmc.base import Context
from torchmanifold_bayes.inference.mcmc.dynamics.compiled import CompiledHamiltonian, fastest
from torchmanifold_bayes.inference.mcmc.dynamics.integrator import Hamiltonian
from torchmanifold_bayes.inference.mcmc.dynamics.program import TrajectoryProgram
from torchmanifold_bayes.native.interpreter.fastest import fastest_call
from torchmanifold_bayes.native.interpreter.machine import Machine
from torchmanifold_bayes.native.interpreter.program import Program
from torchmanifold_bayes.native.interpreter.values import Unsupported
from torchmanifold_bayes.parameters import density as densities
from torchmanifold_bayes.parameters.batched import value_and_slopes
from torchmanifold_bayes.parameters.target import Target
from torchmanifold_bayes.recording import record

pytestmark = pytest.mark.usefixtures("compiled")
L, S = torch.linalg, torch.special
DATA = torch.randn(7, 5, generator=generator(), **DOUBLE)
SCATTER = DATA.T @ DATA / 7
SKEWED = SCATTER + 1e-4 * SCATTER.triu(1)
INDEX = torch.tensor([4, 0, 0, 2])


def spd(x):
    return x.mT @ x + torch.eye(3)


def in_place(x):
    buffer = torch.ones(6, 3, **DOUBLE)
    before = buffer * x[0]
    total = buffer.clone()
    total[1:] += x
    total[:, 1].mul_(2).add_(x[0, 0])
    return total.square() + before


def scaled_tables(table, x):
    """Large enough for their factors to be put off."""
    rows, columns = x[:, :1].repeat(4, 1), x[0].repeat(2)
    wide = table * columns * x[1, 1] / 3 - table * x[2, 2]
    both = (wide * rows).square() / (table.square() + 1) + 2 * x[0, 1] / (table.square() + 2)
    products = (
        wide.T @ (table * rows)
        + (table * rows).T @ wide
        + (wide @ table[:6]).sum(0)
        + table[:3].sum(0) @ (table * rows).T @ wide
    )
    solved = L.solve_triangular(table[:6] / 9 + 2 * torch.eye(6), (table * rows).T, upper=True)
    return (
        products + both.sum(0) + wide.sum() + (wide * table).sum(0) + solved.sum(1) + (wide * rows).sum(1)[:6]
    ) / 50


FUNCTIONS = {
    "arithmetic": lambda x: (
        (2 - x) * x[0] / (3 + x[:, :1].square()) - x.reciprocal() + torch.add(x, x[1], alpha=3)
    ),
    "powers": lambda x: (
        x.abs() ** 1.7 + x**3 + x**-2 + 2**x + x.abs().sqrt() + x.abs().rsqrt() + x.abs() ** x
    ),
    "logs": lambda x: (
        x.exp() + x.abs().log() + x.abs().log1p() + x.expm1() + torch.xlogy(DATA[:5, :3], x.abs())
    ),
    "angles": lambda x: x.sin() * x.cos() + x.atan() + torch.atan2(x, x[0]) + torch.hypot(x, x[1]),
    "hyperbolic": lambda x: x.tanh() + x.sinh() + x.asinh() + x.cosh() + x.erf() + x.erfc(),
    "links": lambda x: x.sigmoid() + F.softplus(9 * x) + F.softplus(x, 2.0) + F.logsigmoid(x) + x.relu(),
    "choices": lambda x: (
        torch.where((x > 0) & ~(x >= 1) | (x < -1), x, 2 * x).masked_fill(x <= -2, 3.0) * x.sign()
    ),
    "bounds": lambda x: (
        x.clamp(-0.5, 0.7) + x.clamp_min(0.1) + torch.maximum(x, x.flip(0) + 0.1) + x.minimum(DATA[0, :3])
    ),
    "fused": lambda x: (
        torch.addcmul(x, x, x[0], value=2) + torch.addcdiv(x, x[1], x, value=-1) + x.lerp(x[2], 0.3)
    ),
    "sums": lambda x: (
        x.sum(0) * x.mean(1, keepdim=True) + x.cumsum(0) + x[:3].trace() + x.norm(dim=0) + x.mean()
    ),
    "softmax": lambda x: x.softmax(0) + x.log_softmax(1) + x.logsumexp(0) + torch.logaddexp(x, x[0] + 1),
    "products": lambda x: (
        (DATA @ x).sum(0) @ x.T @ x + x[0] @ x[1] + (x.T @ DATA.T)[:, 0] + torch.addmm(x, x, x[:3])[2]
    ),
    "batches": lambda x: torch.baddbmm(
        x[:2, None], x[:4].view(2, 2, 3)[:, :1], x[:3].expand(2, 3, 3), alpha=-2, beta=0.5
    ),
    "einsum": lambda x: torch.einsum("ij,ik,lk->jl", x, x.flip(0), x[INDEX]),
    "moves": lambda x: torch.cat(
        [x.tril(), F.pad(x[1:], (0, 0, 1, 0), value=2.0), x.roll(1, 0), x[0].diag_embed()]
    ),
    "gathers": lambda x: (
        x[INDEX] * x.index_select(0, INDEX) + x.gather(0, INDEX[:, None].expand(4, 3)) + x.diagonal()
    ),
    "scatters": lambda x: x.index_add(0, INDEX, x[:4] ** 2).index_copy(0, INDEX[:2], x[3:] * 3).repeat(1, 2),
    "in place": in_place,
    "inverse": lambda x: torch.linalg.inv(x[:3]),
    "cholesky": lambda x: torch.cholesky_solve(x.T, torch.linalg.cholesky(spd(x))),
    "triangular": lambda x: torch.linalg.solve_triangular(spd(x), x, upper=True, left=False),
    "singular values": lambda x: torch.linalg.svdvals(x) + torch.linalg.svdvals(x[1:].T.expand(2, 3, 4)),
    "singular vectors": lambda x: torch.matmul(*torch.linalg.svd(x, full_matrices=False)[::2]),
    "givens": lambda x: tmb.geometry.givens_to_frame(x.flatten()[:9], 5, 3),
    "normal": lambda x: (
        D.Normal(x[0], x[1].exp(), VALIDATES_UNSEEN).log_prob(DATA[:, :3])
        + D.HalfCauchy(x[3].exp(), VALIDATES_UNSEEN).log_prob(x[2].abs())
    ),
    "gamma": lambda x: x.lgamma() + torch.mvlgamma(x.abs() + 1, 2) + x.digamma() / 50,
    "normal tails": lambda x: S.log_ndtr(9 * x) + S.ndtr(x) + S.ndtri(x.sigmoid()) + S.erfcx(x) + S.i0e(x),
    "more functions": lambda x: (
        x.abs().log2()
        + x.abs().log10()
        + (x / 4).tan()
        + (x / 4).asin() * (x / 4).acos()
        + (x / 4).atanh()
        + x.sigmoid().logit(0.2)
        + S.xlog1py(x, x[0].abs())
        + x.floor() * x.ceil() * x
        + x % 0.3
        + F.binary_cross_entropy_with_logits(x, x.flip(0).sigmoid(), reduction="none")
    ),
    "solve": lambda x: L.solve(x[:3], x.T).sum(1) + L.solve(x[2:].T, x[0]) + L.solve(x[1:4], x, left=False),
    "solve in a batch": lambda x: L.solve(torch.stack([x[:3], x[2:]]), x[:2]),
    "determinants": lambda x: L.det(x[:3]) + L.det(x[1:4].T) + spd(x).logdet() + torch.mul(*L.slogdet(x[2:])),
    "factors": lambda x: L.lu_solve(*L.lu_factor(x[:3]), x.T, adjoint=True),
    "eigh": lambda x: L.eigh(spd(x))[1].square() * L.eigvalsh(spd(x[1:])),
    "qr": lambda x: L.qr(x)[0] + L.qr(x.T)[1].T,
    "matrix_exp": lambda x: L.matrix_exp(x[:3]),
    "full svd": lambda x: L.svd(x)[1] + L.pinv(x)[:, 0] + torch.cholesky_inverse(L.cholesky(spd(x))),
    "distances": lambda x: (
        torch.cdist(x, x) + torch.cdist(x, DATA[:5, :3], 1) + torch.cdist(x.repeat(6, 1), x + 1)[7:12]
    ),
    "order": lambda x: (
        x.sort(0).values + x.topk(2, 0).values.sum(0) + x.median(0).values + x.cummax(1).values
    ),
    "extremes": lambda x: (
        x.min() * x.max(0).values + x.min(1, True).values + x.argmax(0) * x + x.argmin() + x.prod(0)
    ),
    "live indices": lambda x: (
        x.gather(0, x.argsort(0)) + x[x[:, 0].argmax()[None]] + x.scatter(1, x.argmin(1, True), 2.0)
    ),
    "integers": lambda x: (
        x * (x > 0).cumsum(0) + (3 * x).long() * x + ((3 * x).long() & 1) + torch.cat([x > 0, x < 1])[2:7]
    ),
    "cumulative": lambda x: x.logcumsumexp(0) + x.cumprod(1) + x.var(0) + x.std(),
    "masks": lambda x: x.clone().index_put_((x > 0.5,), torch.tensor(2.0, **DOUBLE)),
    "broadcasts": lambda x: x[0].expand(5, 3).exp() * x / x[:, :1].expand(5, 3).square() + x / x[0, 0],
    "quadratic forms": lambda x: (
        (x.T @ SCATTER * x.T).sum(1) + SCATTER @ x + SKEWED.T @ x + x.T @ SKEWED @ x[:, 0]
    ),
    "scaled tables": lambda x: scaled_tables(x.repeat(4, 2) * DATA.repeat(3, 2)[:20, :6], x),
    "activations": lambda x: (
        F.gelu(x)
        + F.gelu(x, approximate="tanh")
        + F.elu(x)
        + F.silu(x)
        + F.leaky_relu(x)
        + F.hardtanh(x)
        + F.mish(x)
    ),
    "losses": lambda x: (
        F.mse_loss(x, x.flip(0))
        + F.huber_loss(x, x.flip(1), reduction="none")
        + F.binary_cross_entropy(x.sigmoid(), DATA[:5, :3].sigmoid())
    ),
    "layers": lambda x: F.layer_norm(x, (3,), x[0], x[1])[:4] + F.embedding(INDEX, x) + L.cross(x[0], x[1]),
    "spreads": lambda x: (
        x.var(0) + x.std() + x.var(1, correction=0, keepdim=True) + torch.mul(*torch.var_mean(x, 0))
    ),
    "pairs": lambda x: F.pdist(x) + F.pdist(x[[0, 1, 1, 2, 3]]),
    "blocks": lambda x: torch.block_diag(x, DATA[:2, :2], x[:2].T),
    "float32": lambda x: (x.float() * 2).double() + (x > 0).double(),
}


@pytest.fixture
def no_call_outs(monkeypatch):
    monkeypatch.delattr("torchmanifold_bayes.native.interpreter.lowering.call_out")


def interpreted(function, inputs):
    program, recording = Program(len(inputs)), record(function, [inputs[0]], fuses=True)
    variable = program.variable(1, *inputs.shape[1:])
    outputs = [program.variable(1, *result.shape) for result in recording.outputs]
    routine, machine = program.add(recording, [variable], outputs), Machine(program, len(inputs))
    machine.write(variable, inputs)
    machine.run([routine])
    return [machine.read(output, torch.float64) for output in outputs]


def require_match(formula, inputs, tolerance=1e-8):
    def function(x):
        return value_and_slopes(lambda leaves: formula(leaves[0]), [x])

    expected = [torch.stack(parts) for parts in zip(*map(function, inputs), strict=True)]
    torch.testing.assert_close(
        interpreted(function, inputs), expected, atol=tolerance, rtol=tolerance, equal_nan=True
    )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients_match_torch(name):
    inputs = torch.randn(6, 5, 3, generator=generator(1), **DOUBLE)
    require_match(lambda x: FUNCTIONS[name](x).sin(), inputs, 1e-5 if name == "float32" else 1e-8)


@pytest.mark.parametrize("length", [1, 2, 3, 8, 21])
@pytest.mark.parametrize("dim", [0, -1])
def test_a_running_log_sum_needs_no_call_to_torch_and_outlasts_overflow(length, dim, no_call_outs):
    inputs = torch.randn(4, length, 2, generator=generator(), **DOUBLE)
    inputs *= torch.tensor([0, 1, 30, 2000]).view(4, 1, 1)
    inputs[1, length // 2, 1] = -torch.inf if length > 1 else 0
    require_match(lambda x: x.logcumsumexp(dim).sin(), inputs, 1e-7)


@pytest.mark.parametrize(
    "name", ["activations", "losses", "layers", "spreads", "pairs", "blocks", "matrix_exp"]
)
def test_common_operations_need_no_call_to_torch(name, no_call_outs):
    inputs = torch.tensor([0.0, 1, -1, 30, -30], **DOUBLE).view(-1, 1, 1) * DATA[:5, :3].sign()
    require_match(FUNCTIONS[name], inputs / (4 if name in ("losses", "matrix_exp") else 1), 1e-7)


@pytest.mark.parametrize("size", [0.0, 1e-9, 0.3, 40.0, 1e6])
def test_the_exponential_of_a_generator_keeps_its_small_entries(size):
    rates = torch.rand(4, 4, 4, generator=generator(), **DOUBLE) ** 4
    inputs = size * (rates - rates.sum(2).diag_embed())
    (found,) = interpreted(lambda x: [L.matrix_exp(x)], inputs)
    torch.testing.assert_close(found, L.matrix_exp(inputs), atol=0, rtol=1e-8)


@pytest.mark.parametrize("seed", range(30))
def test_random_programs_match_torch(seed):
    """Results are read again long after they were made, so that a slot which is recycled too soon shows."""
    random = Random(seed)
    names = [name for name in FUNCTIONS if name not in ("float32", "fused")]
    plan = [
        (random.choice(names), random.randrange(step + 1), random.randrange(step + 1)) for step in range(6)
    ]

    def formula(x):
        made = [x]
        for name, source, other in plan:
            made.append(
                FUNCTIONS[name](made[source]).flatten().repeat(15)[:15].view(5, 3).atan() / 4
                + made[other] * 0.8
            )
        return torch.stack(made[-3:])

    require_match(formula, torch.randn(5, 5, 3, generator=generator(seed), **DOUBLE), 1e-6)


@pytest.mark.parametrize("upper", [False, True])
def test_a_large_cholesky_factor_gets_its_gradient_by_blocks(upper, monkeypatch):
    weights = torch.randn(2, 75, 75, generator=generator(2), **DOUBLE)

    def formula(x):
        return L.cholesky(x @ x.mT / 75 + torch.eye(75), upper=upper) * weights

    def cycles():
        program = Program(4)
        recording = record(
            lambda x: value_and_slopes(lambda own: formula(own[0]), [x]), [weights], fuses=True
        )
        variables = [program.variable(1, 2, 75, 75) for _ in range(3)]
        program.add(recording, variables[:1], variables[1:])
        return sum(program.cycles)

    require_match(formula, torch.randn(2, 2, 75, 75, generator=generator(), **DOUBLE))
    blocked = cycles()
    monkeypatch.setattr("torchmanifold_bayes.recording.cholesky._LEAF", 75)
    assert blocked == cycles() if upper else blocked < 0.85 * cycles()


def test_a_compiled_call_serves_batches_of_any_size():
    inputs = torch.randn(11, 5, 3, generator=generator(), **DOUBLE)
    call = fastest_call(lambda x: [spd(x).inverse() + 2], [inputs[:4]])
    assert call.is_compiled
    for size in (3, 11, 1, 6):
        torch.testing.assert_close(call(inputs[-size:])[0], spd(inputs[-size:]).inverse() + 2)


@pytest.mark.parametrize("n", [1, 2, 4, 7, 13, 33, 130])
def test_factorisations_match_torch_at_every_size(n):
    def formula(x):
        root = L.cholesky(x @ x.T / n + torch.eye(n))
        solved = L.solve_triangular(root, x, upper=False) + L.solve_triangular(
            root.T, x[:, :1], upper=True, unitriangular=True
        )
        return solved + L.solve(x, root[:, -1]) / 1e3 + L.inv(root) + L.slogdet(x)[1] + L.svdvals(x)

    require_match(formula, torch.randn(5, n, n, generator=generator(), **DOUBLE), 1e-6)


AWKWARD = [
    0.0,
    5e-324,
    1e-310,
    1e-300,
    1e-17,
    1e-8,
    0.5,
    1 - 1e-16,
    1.0,
    1 + 2e-16,
    2**0.5,
    2.0,
    9.99,
    37.5,
    1e8,
    1e150,
    1.7e308,
    torch.inf,
]


@pytest.mark.parametrize(
    "function",
    [
        torch.log,
        torch.log1p,
        torch.lgamma,
        torch.digamma,
        S.log_ndtr,
        torch.erfc,
        torch.atanh,
        torch.acos,
        torch.tanh,
        torch.expm1,
    ],
)
def test_functions_keep_their_digits_at_awkward_points(function):
    points = torch.tensor([*AWKWARD, torch.nan], **DOUBLE)
    inputs = torch.stack([points, -points])
    (found,) = interpreted(lambda x: [function(x)], inputs)
    torch.testing.assert_close(found, function(inputs), atol=1e-300, rtol=1e-12, equal_nan=True)


def test_ties_and_zeros_get_the_gradients_that_torch_gives_them():
    inputs = torch.tensor([[1.0, 1, 0, 0], [0, 2, 2, -1], [3, 3, 3, 3], [0, 1, 1, 0]], **DOUBLE)
    for formula in (
        lambda x: x.max(0).values + x.min() * x.amax() + x.sort(stable=True).values * torch.arange(4),
        lambda x: torch.cdist(x[:, None], x[:, None]) * torch.arange(4) + x.prod() + L.det(x.view(2, 2)),
    ):
        require_match(formula, inputs)


@pytest.mark.parametrize("shape", [(1, 1), (4, 1), (4, 4), (9, 3), (2, 5), (2, 3, 3), (12, 12)])
def test_qr_has_the_signs_that_torch_gives(shape, no_call_outs):
    inputs = torch.randn(5, *shape, generator=generator(), **DOUBLE)
    require_match(lambda x: torch.cat([part.flatten() for part in L.qr(x)]).sin(), inputs)
    # Here a column needs no reflection, or is zero.
    inputs[0], inputs[1], inputs[2, ..., 0] = inputs[0].triu(), 0.0, 0.0
    for mode in ("reduced", "complete"):
        torch.testing.assert_close(
            interpreted(lambda x, m=mode: L.qr(x, m), inputs), list(L.qr(inputs, mode))
        )


@pytest.mark.parametrize("side", ["L", "U"])
@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 5, 5), (20, 20)])
def test_eigh_of_an_indefinite_matrix_reads_one_triangle(shape, side, no_call_outs):
    def formula(x):
        values, vectors = L.eigh(x, side)
        return (vectors * values.sin().unsqueeze(-2) @ vectors.mT).cos() * values.unsqueeze(-1)

    require_match(formula, torch.randn(5, *shape, generator=generator(), **DOUBLE))


def test_eigh_keeps_small_repeated_and_zero_eigenvalues(no_call_outs):
    values = torch.tensor(
        [[1e-8, 1e-4, 1], [-2, -2, 2], [0, 0, 0], [-3, 0, 0], [1e-99, 2e-99, 4e-99]], **DOUBLE
    )
    axes = L.qr(DATA[:3, :3]).Q
    (found,) = interpreted(lambda x: [L.eigvalsh(x)], axes * values[:, None] @ axes.T)
    assert ((found - values).abs() <= 1e-14 * values.abs().amax(1, keepdim=True)).all()


@pytest.mark.parametrize("descending", [False, True])
@pytest.mark.parametrize("dim", [0, -1])
def test_sorting_places_ties_nan_and_infinity_as_torch_does(dim, descending, no_call_outs):
    entries = torch.tensor([0, 1, -2, torch.inf, -torch.inf, torch.nan], **DOUBLE)
    inputs = entries[torch.randint(6, (9, 5, 7), generator=generator())]
    found = interpreted(lambda x: x.sort(dim=dim, descending=descending, stable=True), inputs)
    expected = inputs.sort(dim=dim + (dim == 0), descending=descending, stable=True)
    torch.testing.assert_close(found, [part.double() for part in expected], equal_nan=True)
    require_match(lambda x: x.sort(dim, descending).values * DATA.T, inputs.nan_to_num(0.5, 9, -9))


def test_an_operation_that_vmap_cannot_batch_prints_nothing(capfd, recwarn):
    require_match(lambda x: F.pdist(x, 1.0), torch.randn(4, 5, 3, generator=generator(), **DOUBLE))
    assert not capfd.readouterr().err and not recwarn


def test_an_error_in_a_call_to_torch_is_one_chains_alone():
    inputs = torch.tensor([[0.0, 5], [9, 6], [1, 7]], **DOUBLE)
    (found,) = interpreted(lambda x: [x[x[:1].long()]], inputs)
    torch.testing.assert_close(found[:, 0], torch.tensor([0, torch.nan, 7], **DOUBLE), equal_nan=True)


def require_close_or_both_infinite(found, expected, **tolerances):
    torch.testing.assert_close(found.nan_to_num(0, 0, 0), expected.nan_to_num(0, 0, 0), **tolerances)
    assert torch.equal(found.isfinite(), expected.isfinite())


@pytest.mark.parametrize(
    "function, exact", [(torch.lgamma, mpmath.loggamma), (torch.digamma, mpmath.digamma)]
)
def test_gamma_functions_of_many_entries_keep_their_digits(function, exact):
    """Beside a pole, torch and SciPy lose theirs."""
    awkward = torch.tensor([x for x in AWKWARD if not 0 < x < 1e-300] + [2.0**52 - 0.5, torch.nan], **DOUBLE)
    points = torch.cat([awkward, torch.arange(600, **DOUBLE) / 32, torch.logspace(-9, 9, 600, **DOUBLE)])
    inputs = torch.stack([points, -points])
    (found,) = interpreted(lambda x: [function(x)], inputs)
    is_finite = (expected := function(inputs)).isfinite()
    with mpmath.workdps(40):
        expected[is_finite] = inputs.new_tensor([float(exact(x).real) for x in inputs[is_finite].tolist()])
    require_close_or_both_infinite(found, expected, atol=2e-14, rtol=2e-14)
    require_match(function, 5 * torch.randn(5, 600, generator=generator(), **DOUBLE), 1e-7)


def test_powers_of_many_entries_follow_torch_at_every_sign_and_edge():
    sizes = torch.tensor([0, 1e-300, 0.3, 0.5, 1, 1.5, 2, 3, 7, 40, 2.0**52 + 1, 1e300, torch.nan], **DOUBLE)
    values = torch.cat([sizes, -sizes])
    inputs = torch.cartesian_prod(values, torch.cat([values, values.new_tensor([torch.inf, -torch.inf])])).T
    (found,) = interpreted(lambda x: [x[0] ** x[1]], inputs[None])
    require_close_or_both_infinite(found[0], inputs[0] ** inputs[1], atol=0, rtol=2e-13)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: x[0] ** (torch.arange(30)[:, None] - torch.arange(30)).abs(),
        lambda x: x.abs() ** 1.7 + x**5 + 2**x,
        lambda x: x.exp() ** x[1],
    ],
    ids=["autoregression", "constants", "unknowns"],
)
def test_powers_of_many_entries_have_torchs_gradient(formula):
    inputs = torch.randn(4, 600, generator=generator(), **DOUBLE)
    inputs[:, 0] = torch.tensor([0, -0.8, 0.9, 1])
    require_match(formula, inputs)


def test_the_exponential_is_right_to_its_last_digits_over_its_whole_range():
    inputs = torch.cat(
        [torch.linspace(-706, 709.7, 3996, **DOUBLE), torch.tensor([-1e300, 710, 1e300, 0], **DOUBLE)]
    )
    (found,) = interpreted(lambda x: [x.exp()], inputs.view(8, -1))
    torch.testing.assert_close(found.flatten(), inputs.exp(), atol=0, rtol=1e-15)


def test_small_singular_values_keep_their_digits():
    scales = torch.tensor([1e-9, 1e6, 1.0], **DOUBLE)
    (found,) = interpreted(lambda x: [torch.linalg.svdvals(x)], frames(4, 7, 3) * scales)
    torch.testing.assert_close(found, scales[[1, 2, 0]].expand(4, 3), atol=0, rtol=1e-12)


def test_nan_and_infinity_behave_as_in_torch():
    def function(x):
        return [
            x.clamp_max(0),
            x.maximum(x.flip(0)),
            x.nan_to_num(1, 2, 3),
            x.logsumexp(0),
            x.amax(0),
            x.log(),
            x.exp(),
            0 * x,
        ]

    inputs = torch.tensor(
        [[1, 2, 3], [torch.nan, 0, -1], [torch.inf, -torch.inf, 0], [-torch.inf] * 3], **DOUBLE
    )
    expected = [torch.stack(parts) for parts in zip(*map(function, inputs), strict=True)]
    torch.testing.assert_close(interpreted(function, inputs), expected, equal_nan=True)


@pytest.mark.parametrize(
    "check",
    [
        *[lambda x: D.Normal(0.0, x).scale] * VALIDATES_UNSEEN,
        lambda x: x + 0 * torch.linalg.cholesky_ex(x[None], check_errors=True)[0][0],
    ],
)
def test_a_chain_that_fails_a_check_gets_nan_and_the_rest_go_on(check):
    (found,) = interpreted(lambda x: [check(x) + 1], torch.tensor([[1.0], [-1.0], [2.0]], **DOUBLE))
    torch.testing.assert_close(found[:, 0], torch.tensor([2.0, torch.nan, 3.0], **DOUBLE), equal_nan=True)


def test_complex_numbers_are_refused_by_name():
    with pytest.raises(Unsupported, match=r"_fft_r2c at .*test_interpreter.py:\d+"):
        interpreted(lambda x: [torch.fft.rfft(x).abs()], torch.rand(2, 3, **DOUBLE))


@suite.every_case
@pytest.mark.parametrize("with_density", [False, True])
@pytest.mark.parametrize("steps", [1, 2, 20])
@suite.both_kicks
def test_trajectories_match_the_torch_integrator(case, with_density, steps, kicks):
    system, state, momentum = suite.setting("cayley", case, kicks)
    system.flows[1].mixing = torch.tensor([[1.0, 0.3], [-0.2, 0.8]], **DOUBLE)
    if with_density:
        twin, _ = fastest(system, state.position, "cayley")
    else:
        twin = CompiledHamiltonian(
            system, TrajectoryProgram(system, state.position, "cayley", None), None, (torch.float64,) * 2
        )
    assert twin.is_compiled == with_density
    strides = suite.strides(system, 0.05)
    torch.testing.assert_close(*(each.integrate(state, momentum, strides, steps) for each in (twin, system)))


BY_HMC = [name for name in ZOO if name not in ("ordered kle", "subspace mixture", "conway", "topics")]


def started(module, data, kernel):
    target = Target(module, data, None, generator())
    custom = target.hooks.batched_density(*target.data)
    return kernel.start(Context(densities.Density(target, 2, custom), generator(), Pool()))


@pytest.mark.parametrize("name", BY_HMC)
def test_every_models_fast_trajectory_is_its_plain_one(name):
    module, data = example(name)
    with torch.no_grad():
        sampler = started(module.double(), data, tmb.kernels.GeodesicHMC())
        system, state = sampler.system, sampler.state
        momentum, strides = system.momentum(state.position, generator()), suite.strides(system, 0.05)
        for _ in range(2):
            found = system.integrate(state, momentum, strides, 4)
        assert isinstance(system, CompiledHamiltonian) and sampler.evaluation != "plain"
        system.density.recordable = False
        expected = Hamiltonian(system.density, system.flows, system.kicks).integrate(
            state, momentum, strides, 4
        )
    # Some models take their gradients in float32 inside a trajectory.
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_a_function_of_eigenvectors_signs_keeps_torchs():
    matrices = torch.vmap(torch.cov)(torch.randn(4, 6, 8, generator=generator(), **DOUBLE))
    assert fastest_call(lambda x: [L.eigh(x).eigenvectors.square()], [matrices]).is_compiled
    signed = fastest_call(lambda x: [L.eigh(x).eigenvectors], [matrices])
    assert not signed.is_compiled
    torch.testing.assert_close(signed(matrices)[0], L.eigh(matrices).eigenvectors)


@pytest.mark.parametrize("limit", [8, 256])
def test_trajectory_lengths_are_the_same_in_blocks_and_one_by_one(limit):
    sampler = started(*example("ppca"), tmb.kernels.GeodesicHMC(step_size=0.1, trajectory_length=2.0))
    together, sampler.count = sampler._next_steps(limit, 64), 0
    assert together.tolist() == [sampler._next_steps(limit).item() for _ in range(64)]
    assert together.max() <= limit and together.mean() == pytest.approx(min(20, limit / 1.5), rel=0.03)
