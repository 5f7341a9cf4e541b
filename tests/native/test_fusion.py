"""Chains of elementwise instructions as single loops, and products that skip zeros, against torch."""

from random import Random

import pytest
import torch

from tests.native.test_interpreter import AWKWARD, FUNCTIONS, interpreted, require_match
from tests.native.test_teams import cut, require_same  # noqa: F401
from tests.support import DOUBLE, generator
from torchmanifold_bayes.native.interpreter import fusion, linear_algebra, machine, passes, thinning
from torchmanifold_bayes.native.interpreter.fused_loops import OPERATIONS
from torchmanifold_bayes.native.interpreter.opcodes import Op

pytestmark = pytest.mark.usefixtures("compiled")
ROWS, COLUMNS = torch.tril_indices(70, 70, -1)
SIGNS = torch.randn(len(ROWS), generator=generator(), **DOUBLE).sign()


def probit(x):
    eta = (x * x[0] @ x.T).flatten().index_select(0, 70 * ROWS + COLUMNS) + x[1, 1]
    return torch.erfc(eta * SIGNS).log()


@pytest.fixture
def fused(monkeypatch):
    """Chains of any length are fused. The list collects their operations."""
    operations, address_of = [], fusion.address_of

    def noted(loop):
        operations.extend(step[0] for step in loop.steps)
        return address_of(loop)

    for module in (fusion, passes):
        monkeypatch.setattr(module, "SHORTEST", 3)
    monkeypatch.setattr(passes, "LEAST_SAVING", 1)
    monkeypatch.setattr(fusion, "address_of", noted)
    return operations


@pytest.fixture
def code(monkeypatch):
    """The operation and count of each instruction that a machine was given."""
    lines, made = [], machine.Machine.__init__

    def noted(self, assembler, chains):
        lines.extend((line[1], line[3]) for line in assembler.code)
        made(self, assembler, chains)

    monkeypatch.setattr(machine.Machine, "__init__", noted)
    return lines


def test_every_operation_matches_torch_in_a_loop(fused):
    inputs = torch.randn(6, 5, 3, generator=generator(1), **DOUBLE)
    for name, function in FUNCTIONS.items():
        require_match(lambda x, f=function: f(x).tanh(), inputs, 1e-5 if name == "float32" else 1e-8)
    assert set(fused) == set(OPERATIONS)


@pytest.mark.parametrize(
    "function",
    [torch.log, torch.log1p, torch.special.log_ndtr, torch.erfc, torch.tanh, torch.expm1, torch.sqrt],
)
def test_a_loop_keeps_its_digits_at_awkward_points(function, fused):
    points = torch.tensor([*AWKWARD, torch.nan], **DOUBLE)
    inputs = torch.stack([points, -points])
    (found,) = interpreted(lambda x: [-function(-x)], inputs)
    torch.testing.assert_close(found, -function(-inputs), atol=1e-300, rtol=1e-12, equal_nan=True)
    assert fused


@pytest.mark.parametrize("function", [torch.erf, torch.special.erfcx, torch.special.ndtr])
def test_the_error_functions_of_many_entries_are_fused_and_keep_their_digits(function, code, fused):
    points = torch.cat(
        [torch.logspace(-3, 1.4, 2000, **DOUBLE), torch.tensor([*AWKWARD, torch.nan], **DOUBLE)]
    )
    inputs = torch.stack([points, -points])
    (found,) = interpreted(lambda x: [function(x)], inputs)
    # Torch's own ndtr is 1 + erf, which cancels.
    least = 1e-15 if function is torch.special.ndtr else 1e-300
    torch.testing.assert_close(found, function(inputs), atol=least, rtol=1e-12, equal_nan=True)
    require_match(function, inputs[:, :1500])
    assert (
        Op.LOOP in (operations := {operation for operation, _ in code})
        and not {Op.ERF, Op.CALL_OUT} & operations
    )


@pytest.mark.parametrize("seed", range(20))
def test_random_chains_match_torch(seed, fused):
    """Sums, transposes and factorisations read a chain's results, and the chain reads theirs."""
    random, data = Random(seed), torch.randn(5, 5, generator=generator(seed), **DOUBLE)
    steps = [
        lambda a, b: a * b.tanh(),
        lambda a, b: (a - b).sigmoid() + data,
        lambda a, b: torch.where(a > b + 0.1, a.exp().clamp_max(2), b * data),
        lambda a, b: a.T / (1 + b * b),
        lambda a, b: a - (b * a).mean(),
        lambda a, b: a * b.sum(0).sin(),
        lambda a, b: torch.linalg.cholesky(a @ a.T + torch.eye(5)) / 2 - b,
    ]
    plan = [(random.choice(steps), random.randrange(at + 1), random.randrange(at + 1)) for at in range(14)]

    def formula(x):
        made = [x]
        for step, first, second in plan:
            made.append(step(made[first], made[second]))
        return torch.stack(made[-5:])

    require_match(formula, torch.randn(5, 5, 5, generator=generator(seed), **DOUBLE), 1e-7)
    assert fused


def test_a_likelihood_of_pairs_is_one_loop_and_its_gradient_skips_the_other_cells(code):
    require_match(probit, torch.randn(3, 70, 3, generator=generator(), **DOUBLE) / 2)
    # The copy is of the value, which has an entry for each pair.
    assert [operation for operation, count in code if count >= len(ROWS)] == [Op.LOOP, Op.COPY]


def test_a_team_shares_a_loop(cut):  # noqa: F811
    require_same(probit, torch.randn(3, 70, 3, generator=generator(), **DOUBLE) / 2, 3)
    assert Op.LOOP in cut


@pytest.mark.parametrize(
    "product",
    [
        lambda x, y: x.tril(-1) @ y,
        lambda x, y: y.T @ x.triu(2),
        lambda x, y: x.tril(-1)[None] @ y[None],
        lambda x, y: x.diag().diag() @ y[:, 0],
        lambda x, y: x.tril(-1) @ torch.stack([y, y * y]),
    ],
)
def test_a_product_with_many_zeros_matches_torch(product, monkeypatch):
    monkeypatch.setattr(linear_algebra, "_LEAST_SPARSE", 4)
    require_match(
        lambda x: product(x, x[:, :2].exp()).sin(), torch.randn(5, 6, 6, generator=generator(), **DOUBLE)
    )


FEW = torch.rand(9, 7, generator=generator(1)) < 0.2
READ_IN_PLACES = {
    "a mask": lambda x, y: (x @ y.T)[FEW].sin(),
    "turned round": lambda x, y: (y @ x.T)[FEW.T].sin(),
    "repeats, out of order": lambda x, y: (x @ y.T)[[8, 0, 8, 3], [1, 6, 1, 2]].exp(),
    "two in one instruction": lambda x, y: (x @ y.T)[FEW] * (x.sin() @ y.exp().T)[FEW],
    "two readers": lambda x, y: (z := x @ y.T)[FEW].sin() + z.diagonal().sum(),
    "a batch": lambda x, y: (torch.stack([x, x * x]) @ torch.stack([y.T, y.T.cos()]))[:, FEW].sin(),
    "one column": lambda x, y: (torch.cat([x, y]).exp() @ y[:1].T)[[2, 11]].sin(),
    "the result itself": lambda x, y: (x @ y.T)[FEW],
    "after a whole product": lambda x, y: (x @ (y.T @ y) @ y.T)[FEW].sin(),
}


@pytest.fixture
def thinned(monkeypatch):
    """Products of any size are thinned. The list collects how many entries each kept."""
    counts, move_to = [], thinning.Entries.move_to
    monkeypatch.setattr(thinning, "_LEAST_ENTRIES", 4)
    monkeypatch.setattr(linear_algebra, "_LEAST_SPARSE", 4)
    monkeypatch.setattr(thinning.Entries, "move_to", lambda *a: (counts.append(len(a[1])), move_to(*a)))
    return counts


@pytest.mark.parametrize("is_fused", [False, True])
@pytest.mark.parametrize("name", READ_IN_PLACES)
def test_a_product_that_is_read_in_places_matches_torch(name, is_fused, thinned, request):
    if is_fused:
        request.getfixturevalue("fused")
    inputs = torch.randn(5, 16, 5, generator=generator(), **DOUBLE) / 2
    require_match(lambda x: READ_IN_PLACES[name](x[:9], x[9:]), inputs)
    assert thinned


def test_a_product_that_another_product_reads_stays_whole(thinned):
    def formula(x):
        return (whole := x[:9] @ x[9:].T)[FEW].sin() + (whole @ x[9:].cos()).sum()

    require_match(formula, torch.randn(5, 16, 5, generator=generator(), **DOUBLE))
    assert not thinned


def test_a_table_with_few_observed_cells_costs_no_dense_product(code):
    seen = torch.rand(120, 80, generator=generator()) < 0.1
    inputs = torch.randn(3, 200, 6, generator=generator(), **DOUBLE)
    require_match(lambda x: (x[:120] @ x[120:].T)[seen].sin(), inputs)
    assert code and not any(operation is Op.PRODUCT or count >= seen.numel() for operation, count in code)


@pytest.mark.parametrize("total", [lambda x: x.exp().sum(), lambda x: (x.exp() * x.sin()).sum()])
def test_a_long_sum_is_made_in_parts_that_a_team_shares(total, code, cut):  # noqa: F811
    inputs = torch.randn(3, 9001, generator=generator(), **DOUBLE)
    require_match(total, inputs)
    require_same(total, inputs, 3)
    assert {(Op.SUM, 282), (Op.DOT, 282)} & set(code) and {Op.SUM, Op.DOT} & set(cut)


@pytest.mark.parametrize("product", [lambda table, x: table @ x, lambda table, x: x[:60].T @ table])
def test_a_constant_of_mostly_zeros_costs_no_dense_product(product, code):
    table = torch.randn(60, 70, generator=generator(), **DOUBLE).sub(1.6).relu()
    require_match(lambda x: product(table, x).sin(), torch.randn(3, 70, 2, generator=generator(1), **DOUBLE))
    assert Op.DOT in dict(code) and Op.SHARED_PRODUCT not in dict(code)


def test_a_large_matrix_times_no_columns_matches_torch():
    def formula(x):
        return torch.cat([x.exp() @ x[:40, :0], x[:, :2]], 1).sin()

    require_match(formula, torch.randn(3, 60, 40, generator=generator(), **DOUBLE))
