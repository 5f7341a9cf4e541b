"""Blocks of draws that one thread stores while the others draw the next."""

import threading
import time

import pytest
import torch

import tests.inference.test_checkpoint as checkpoints
import torchmanifold_bayes as tmb
from tests.support import QUIET, spiked
from torchmanifold_bayes.inference.mcmc.driver import checkpoint, run


@pytest.fixture
def stores(monkeypatch, compiled):
    """The threads that stored each block. They are slowed, so that the sampler gets ahead of them."""
    plain, threads = run.Run._store, []

    def slow(*arguments):
        time.sleep(0.01)
        threads.append(threading.current_thread())
        plain(*arguments)

    monkeypatch.setattr(run, "_LEAST_APART", 0)
    monkeypatch.setattr(run.Run, "_store", slow)
    yield threads
    torch.set_num_threads(1)


def ppca(threads, **options):
    torch.set_num_threads(threads)
    return tmb.sample(tmb.models.PPCA(6, 2), spiked(), chains=2, warmup=20, draws=400, **QUIET | options)


def interrupt_the_third_block(monkeypatch):
    advance = run.Run._advance

    def interrupted(self, index):
        if index == 200:
            monkeypatch.setattr(run.Run, "_advance", advance)
            raise KeyboardInterrupt
        return advance(self, index)

    monkeypatch.setattr(run.Run, "_advance", interrupted)


@pytest.mark.parametrize("kernel", [None, tmb.kernels.GeodesicHMC()], ids=["sweep", "hmc"])
def test_the_draws_are_those_of_one_thread_and_a_checkpoint_resumes_them(
    kernel, stores, tmp_path, monkeypatch
):
    alone = ppca(1, kernel=kernel)
    assert set(stores) == {threading.current_thread()}
    checkpoints.same(ppca(2, kernel=kernel), alone)
    assert stores[-1] is not threading.current_thread()
    monkeypatch.setattr(checkpoint, "_PERIOD_SECONDS", 0.0)
    interrupt_the_third_block(monkeypatch)
    ppca(2, kernel=kernel, checkpoint=tmp_path)
    checkpoints.same(ppca(2, kernel=kernel, checkpoint=tmp_path), alone)


def test_an_interrupt_keeps_the_block_that_was_being_stored(stores, monkeypatch):
    interrupt_the_third_block(monkeypatch)
    assert ppca(2).draws == 200


def test_an_error_in_storing_reaches_the_caller(stores, monkeypatch):
    def full(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(run.DrawStore, "append", full)
    with pytest.raises(MemoryError, match="no room"):
        ppca(2)
