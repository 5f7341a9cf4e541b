import pytest
import torch

from tests.support import (
    DOUBLE,
    LIMIT,
    frames,
    generator,
    importance_mean,
    independent_z,
    moments,
    tilt,
    tilt_moments,
)
from torchmanifold_bayes import distributions as T
from torchmanifold_bayes.distributions.bingham import draw_low_rank_column, draw_squares
from torchmanifold_bayes.geometry.frames import orthonormality_error

PAPER_MATRIX = torch.diag(torch.tensor([6.0, 3.0, 1.0, 0.0], **DOUBLE))


def test_vmf_matches_the_closed_form_in_three_dimensions():
    kappa = torch.tensor(3.0, **DOUBLE, requires_grad=True)
    law = T.VonMisesFisher(torch.tensor([0.0, 0.0, 1.0], **DOUBLE), kappa)
    mean = 1 / kappa.tanh() - 1 / kappa
    torch.testing.assert_close(law.log_prob(law.loc), kappa + (kappa / kappa.sinh()).log())
    torch.testing.assert_close(law.mean[2], mean)
    kappas = kappa.detach().repeat(20_000).requires_grad_()
    heights = T.VonMisesFisher(law.loc, kappas).rsample(generator=generator())[:, 2]
    assert independent_z(heights.detach(), mean.detach()) < LIMIT
    assert (
        independent_z(torch.autograd.grad(heights.sum(), kappas)[0], torch.autograd.grad(mean, kappa)[0])
        < LIMIT
    )


@pytest.mark.parametrize("n", [2, 3, 50, 5000])
def test_extreme_concentrations_in_float32(n):
    kappa = torch.logspace(-6, 8, 57).requires_grad_()
    law = T.VonMisesFisher(torch.eye(n)[0], kappa)
    draws = law.rsample((40,), generator())
    assert (draws.norm(dim=-1) - 1).abs().max() < 1e-5 and law.log_prob(draws).isfinite().all()
    slope = torch.autograd.grad(law.log_prob(law.loc).sum(), kappa)[0]
    # The slope is 1 − E cos, which falls steadily from 1 to (n − 1)/2κ.
    assert (slope.diff() <= 0).all() and slope[0] == pytest.approx(1, abs=1e-5)
    assert slope[-1] == pytest.approx((n - 1) / 2e8, rel=1e-3)
    gaps = (draws.detach().double() - law.loc).square().sum(-1) / 2
    assert independent_z((gaps / slope).mean(1), 1.0) < LIMIT


STRENGTHS = [1e-6, 1e-2, 1.0, 1e2, 1e4, 1e6, 1e8]


@pytest.mark.parametrize("n", [2, 3, 300, 5000])
def test_bingham_draws_follow_their_law_at_any_concentration(n):
    # The share u of the square outside the first axis has density u^((n − 3)/2) (1 − u)^(−1/2) e^(−strength u).
    logits = torch.linspace(-70, 50, 200_001, **DOUBLE)
    shares, values = logits.sigmoid(), torch.eye(1, n)
    log_beta = (n - 1) / 2 * shares.log() + (-logits).sigmoid().log() / 2
    for strength in STRENGTHS:
        if n <= 300:
            squares = (
                T.Bingham(torch.diag(values[0] * strength)).sample((200,), generator()).double().square()
            )
        else:
            # The class would add only an eigendecomposition, which at this size takes many seconds.
            squares = draw_squares((values * strength).expand(40, n), torch.ones(()), generator())
        assert (
            independent_z(squares[:, 1:].sum(1), (log_beta - strength * shares).softmax(0) @ shares) < LIMIT
        )


@pytest.mark.parametrize("n", [2, 3, 50, 5000])
def test_langevin_frames_at_any_concentration(n):
    for strength in STRENGTHS:
        law = T.MatrixLangevin(strength * torch.eye(n, 2))
        draws = law.sample((50,), generator())
        for each in (draws, law.gibbs_step(draws, generator(1))):
            assert orthonormality_error(each).max() < (n + 10) * torch.finfo().eps
            gaps = (each.double() - torch.eye(n, 2)).square().sum((1, 2)) / 2
            if not 1e-2 < strength < 1e3 * n:
                # Nearly uniform, or nearly Gaussian in each of the 2n − 3 directions.
                assert independent_z(gaps, min(2, (2 * n - 3) / (2 * strength))) < LIMIT


def test_bingham_samplers_match_importance_sampling():
    turn = frames(4, 4)
    law, uniform = T.Bingham(turn @ PAPER_MATRIX @ turn.T), frames(300_000, 4, 1)[..., 0]
    outer = lambda x: x[:, :, None] * x[:, None]  # noqa: E731
    expected = importance_mean(outer(uniform), law.log_prob_unnormalized(uniform))
    assert independent_z(outer(law.sample((20_000,), generator())), *expected) < LIMIT
    point, stream = uniform[:4000], generator()
    for _ in range(12):
        point = law.gibbs_step(point, stream)
    assert independent_z(outer(point), *expected) < LIMIT


def test_low_rank_column_matches_a_dense_bingham_in_the_complement():
    root, basis = torch.randn(7, 2, **DOUBLE), frames(7, 7)
    draws = draw_low_rank_column(root, torch.tensor(0.8), basis[:, :2].expand(20_000, 7, 2), generator())[
        ..., 0
    ]
    uniform = frames(300_000, 5, 1)[..., 0] @ basis[:, 2:].T
    assert (draws @ basis[:, :2]).abs().max() < 1e-12
    assert (
        independent_z(
            draws.square(), *importance_mean(uniform.square(), 0.8 * (uniform @ root).square().sum(1))
        )
        < LIMIT
    )


@pytest.mark.parametrize("shape", [(4, 1), (4, 2), (3, 3), (2, 2)])
def test_chains_and_exact_draws_match_importance_sampling(shape):
    law = T.MatrixBinghamVonMisesFisher(*tilt(*shape))
    ends = law.sample_chain(1, (3000,), warmup=60, generator=generator())[0]
    assert independent_z(moments(ends), *tilt_moments(*shape)) < LIMIT
    langevin, uniform = T.MatrixLangevin(2 * torch.randn(shape, **DOUBLE).tanh()), frames(300_000, *shape)
    expected = importance_mean(moments(uniform), langevin.log_prob_unnormalized(uniform))
    assert independent_z(moments(langevin.sample((10_000,), generator())), *expected) < LIMIT


def test_ordered_and_joint_bingham_are_different_laws():
    joint = (
        T.MatrixBingham(PAPER_MATRIX, 2)
        .sample_chain(1, (6000,), warmup=40, generator=generator())[0]
        .square()
        .sum(-1)
    )
    ordered = T.ordered_bingham(PAPER_MATRIX, 2, (6000,), generator()).square().sum(-1)
    assert independent_z(joint, [0.800, 0.604, 0.335, 0.261], 0.002) < LIMIT
    assert independent_z(ordered, [0.842, 0.597, 0.315, 0.246], 0.002) < LIMIT
    assert independent_z(ordered, [0.800, 0.604, 0.335, 0.261], 0.002) > LIMIT


def test_macg_density_is_normalised_and_matches_its_draws():
    law = T.MatrixAngularCentralGaussian(torch.diag(torch.tensor([3.0, 2.0, 1.0, 0.5], **DOUBLE)), 2)
    uniform = T.UniformStiefel(4, 2, **DOUBLE).sample((100_000,), generator())
    assert independent_z(law.log_prob(uniform).exp(), 1.0) < LIMIT
    expected = importance_mean(moments(uniform), law.log_prob(uniform))
    assert independent_z(moments(law.sample((20_000,), generator(1))), *expected) < LIMIT


def test_intractable_methods_point_to_the_right_ones():
    law = T.MatrixBingham(PAPER_MATRIX, 2)
    with pytest.raises(NotImplementedError, match="sample_chain"):
        law.sample()
    with pytest.raises(NotImplementedError, match="log_prob_unnormalized"):
        law.log_prob(frames(4, 2))
