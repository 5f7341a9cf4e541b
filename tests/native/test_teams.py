"""Threads that share the long instructions of one vector of chains."""

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.native.test_interpreter import FUNCTIONS, interpreted
from tests.support import DOUBLE, QUIET, Direction, generator
from torchmanifold_bayes import native
from torchmanifold_bayes.native.interpreter import machine, pieces
from torchmanifold_bayes.native.interpreter.opcodes import Op
from torchmanifold_bayes.parameters.batched import value_and_slopes

pytestmark = pytest.mark.usefixtures("compiled")
TABLE = torch.randn(70, 50, generator=generator(0), **DOUBLE)
PICKED = torch.randint(70 * 70, (3001,), generator=generator(1))
LONG = {
    "cells of a product": lambda x: (x @ x.T).flatten()[PICKED].erfc().log(),
    "products with data": lambda x: (TABLE.T @ x).square().sum(1) @ (x.T @ TABLE).T.tanh(),
    "a batch of products": lambda x: (x.view(7, 10, 9) @ x.view(7, 10, 9).mT).sum(0),
    "a call out": lambda x: torch.special.i0((x @ x.T).exp().mean(0).log()),
}


@pytest.fixture
def cut(monkeypatch):
    """Every instruction is cut, however short. The list collects the operations of the pieces that teams were given."""
    operations, team = [], machine.Machine._team

    def noted(self, *arguments):
        members, lines, table = team(self, *arguments)
        operations.extend(lines[len(self.code) :, 1].tolist())
        return members, lines, table

    monkeypatch.setattr(pieces, "_LEAST_PIECE", 1)
    monkeypatch.setattr(machine, "_LEAST_SHARE", 0.0)
    monkeypatch.setattr(machine.Machine, "_team", noted)
    yield operations
    torch.set_num_threads(1)


def by_threads(formula, inputs, threads):
    """Recorded on one thread, since torch's own rounding depends on their number."""
    torch.set_num_threads(threads)
    with native.single_threaded_torch():
        return interpreted(lambda x: value_and_slopes(lambda leaves: formula(leaves[0]), [x]), inputs)


def require_same(formula, inputs, threads):
    found, alone = (by_threads(formula, inputs, count) for count in (threads, 1))
    torch.testing.assert_close(found, alone, atol=0, rtol=0, equal_nan=True)


def test_the_pieces_of_every_operation_make_the_whole(cut):
    inputs = torch.randn(3, 5, 3, generator=generator(1), **DOUBLE)
    for function in FUNCTIONS.values():
        require_same(function, inputs, 3)
    assert {Op.COPY, Op.CHOOSE, Op.EXP, Op.LGAMMA, Op.SUM, Op.DOT, Op.PRODUCT, Op.SHARED_PRODUCT} <= set(cut)


@pytest.mark.parametrize(("chains", "threads"), [(4, 2), (2, 4), (7, 6)])
@pytest.mark.parametrize("name", LONG)
def test_a_team_rounds_as_one_thread_does(name, chains, threads, cut):
    require_same(LONG[name], torch.randn(chains, 70, 9, generator=generator(2), **DOUBLE) / 3, threads)
    assert cut


def test_a_run_of_many_handovers_gives_the_same_draws(cut):
    runs = []
    for threads in (1, 2, 4):
        torch.set_num_threads(threads)
        runs.append(
            dict(tmb.sample(Direction(), Direction.data(20), chains=4, warmup=20, draws=500, **QUIET))
        )
    torch.testing.assert_close(runs[1:], [runs[0]] * 2, atol=0, rtol=0)
    assert cut


def test_an_error_in_a_call_out_dismisses_the_helpers(cut, monkeypatch):
    run = machine.Machine.run

    def failing(self, *arguments):
        self.calls = [lambda lanes: 1 / 0] * len(self.calls)
        return run(self, *arguments)

    monkeypatch.setattr(machine.Machine, "run", failing)
    with pytest.raises(ZeroDivisionError):
        by_threads(LONG["a call out"], torch.randn(4, 70, 9, generator=generator(2), **DOUBLE), 2)
