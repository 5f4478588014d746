import math

import numpy as np
import pytest
import torch

import torchicc
from torchicc.aircomp import (
    Beamformer,
    FullPower,
    JointMMSE,
    OptimalPower,
    TruncatedInversion,
    Unaligned,
    UniformForcing,
    noise_factor,
)
from torchicc.channels import Rayleigh

ALIGNING = [FullPower, UniformForcing, TruncatedInversion, OptimalPower, JointMMSE]


def gains(*shape, dtype=torch.float64):
    return Rayleigh().to(dtype)(shape, generator=torchicc.stream(0, str(shape)))


def small(kind, **options):
    return Unaligned(**options) if kind is Unaligned else kind(Beamformer(4, starts=2), **options)


def error_of(design, h, noise, weights=1.0, error=0.0):
    b, m, _ = design
    misfit = (torch.einsum("...n,...nk->...k", m.conj(), h) * b - weights).abs().square().sum(-1)
    return misfit + m.abs().square().sum(-1) * (noise + (error * b.abs().square()).sum(-1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "expected"),  # 20 users at 0, 10, 20 and 30 dB, from a separate implementation
    [(OptimalPower, [3.415, 1.090, 0.314, 0.069]), (FullPower, [4.88, 4.17, 4.08, 4.08])],
)
def test_power_control_matches_the_reference(kind, expected):
    h = gains(20000, 1, 20, dtype=torch.float32)
    for noise, value in zip([1, 0.1, 0.01, 0.001], expected, strict=True):
        mse = kind()(h, noise).mse
        assert abs(mse.mean() - value) < 4 * mse.std() / math.sqrt(len(h)) + 0.002 * value


@pytest.mark.parametrize(("weights", "error"), [([1, 1, 1], 0.0), ([1, 0.3, 2], 0.2)])
def test_optimal_power_is_that_of_a_brute_force_search(weights, error):
    h, w = gains(12, 1, 3), torch.tensor(weights).double()
    sizes = torch.cartesian_prod(*[torch.linspace(0, 1, 41).double()] * 3)
    arrived = h.abs() * sizes
    received = (arrived.square() + error * sizes.square()).sum(-1) + 0.1
    searched = (w.square().sum() - (arrived @ w).square() / received).amin(1)
    found = error_of(OptimalPower()(h, 0.1, weights=w, error_var=error), h, 0.1, w, error)
    assert (found <= searched + 1e-9).all() and (found > 0.98 * searched).all()


def test_inversion_takes_each_block_s_best_threshold():
    for h in gains(5, 1, 6):
        fixed = [
            TruncatedInversion(threshold=0.999999 * g)(h, 0.3, error_var=0.02).mse.item()
            for g in h[0].abs().square().tolist()
        ]
        assert TruncatedInversion()(h, 0.3, error_var=0.02).mse == pytest.approx(min(fixed), 1e-5)


@pytest.mark.parametrize("kind", [*ALIGNING, Unaligned])
def test_designs_keep_the_limit_and_state_their_error(kind):
    h, weights = gains(20, 3, 6), torch.tensor([1, 2, 0, 0.5, 1, 3]).double()
    design = small(kind, power=0.25).double()(h, 0.2, weights=weights, error_var=0.05)
    assert design.coefficients.abs().max().item() == pytest.approx(0.5, abs=1e-6)
    assert not design.coefficients[:, 2].any()
    torch.testing.assert_close(design.mse, error_of(design, h, 0.2, weights, 0.05))


@pytest.mark.parametrize("kind", [*ALIGNING, Unaligned])
def test_path_loss_dead_users_and_no_noise_are_harmless(kind):
    h, precoder = gains(8, 2, 4, dtype=torch.float32), small(kind)
    far = precoder(h * 2.0**-40, 0.1 * 2.0**-80)
    torch.testing.assert_close(far.mse, precoder(h, 0.1).mse)
    h[0], h[1, :, 0] = 0, 0
    design = precoder(h.requires_grad_(), 0.0)
    assert design.mse[0] == 4 and design.mse[1] >= 1
    (gradient,) = torch.autograd.grad(design.mse.sum() + design.coefficients.real.sum(), h)
    assert all(x.isfinite().all() for x in (*design, gradient))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [FullPower, UniformForcing, TruncatedInversion, JointMMSE])
def test_gradients_are_exact(kind):
    precoder = small(kind).double()
    inputs = gains(2, 3).requires_grad_(), torch.tensor(0.3).double().requires_grad_()
    assert torch.autograd.gradcheck(precoder, inputs, fast_mode=True)


def test_each_design_improves_on_the_last():
    h = gains(50, 4, 10)
    forcing, power, joint = (k()(h, 4.0) for k in (UniformForcing, OptimalPower, JointMMSE))
    torch.testing.assert_close(forcing.mse, 4 * noise_factor(forcing.beam, h))
    assert (joint.mse <= power.mse).all() and (power.mse < forcing.mse).all()
    assert joint.mse.mean() < 0.97 * power.mse.mean()


@pytest.mark.slow
def test_two_antennas_reach_the_optimum_of_a_search_over_all_beams():
    h = gains(30, 2, 5)
    tilt, turn = torch.cartesian_prod(torch.linspace(0, 1, 100), torch.arange(200) / 200).T.double()
    tilt, turn = tilt * math.pi / 2, torch.exp(2j * math.pi * turn)
    beams = torch.stack((tilt.cos() + 0j, tilt.sin() * turn), 1)
    heard = beams.conj() @ h
    searched = 1 / heard.abs().square().amin(-1).amax(-1)
    excess = noise_factor(Beamformer()(h), h) / searched
    assert excess.min() > 0.95 and excess.mean() < 1.02
    least = OptimalPower()(heard[:8, :, None], 1.0).mse.amin(1)
    assert (JointMMSE()(h[:8], 1.0).mse / least).mean().item() == pytest.approx(1, abs=0.02)


def test_the_beam_is_within_a_decibel_of_the_relaxation():
    """The mean of the bound at 8×20 is −1.19 dB by CVXPY, and that of its rounding 2.9 dB."""
    h = gains(1000, 8, 20, dtype=torch.float32)
    with torch.no_grad():
        beam = Beamformer()(h)
    torch.testing.assert_close(beam.norm(dim=-1), torch.ones(1000))
    assert -1.19 < 10 * noise_factor(beam, h).log10().mean() < -0.19


def test_weights_count_as_gains_and_zero_drops_a_user():
    h, weights, beamformer = gains(5, 3, 4), torch.tensor([1, 3, 0.2, 1]).double(), Beamformer(5)
    torch.testing.assert_close(beamformer(h, weights), beamformer(h / weights))
    alone = Beamformer()(h, torch.tensor([0.0, 1, 0, 0]))
    matched = 1 / h[..., 1].norm(dim=-1).square()
    torch.testing.assert_close(noise_factor(alone, h[..., 1:2]), matched)


@pytest.mark.slow
def test_learning_improves_the_schedule():
    beamformer, h = Beamformer(5, starts=2, step=0.1, sharpness=4.0), gains(64, 4, 8)
    optimizer, test = torch.optim.Adam(beamformer.parameters(), 0.15), gains(200, 4, 8)
    before = noise_factor(beamformer(test), test).log10().mean()
    for _ in range(20):
        optimizer.zero_grad()
        noise_factor(beamformer(h), h).log().mean().backward()
        optimizer.step()
    assert noise_factor(beamformer(test), test).log10().mean() < before - 0.1
    assert all(p.grad.abs().min() > 0 for p in beamformer.parameters())


def test_numpy_real_and_empty_input():
    h = np.array([[1.0, 1.0], [1.0, -1.0]])  # only a complex beam hears both with the gain 1
    assert noise_factor(Beamformer()(h), h).item() == pytest.approx(1, abs=0.01)
    assert JointMMSE()(gains(0, 2, 3), 0.1).coefficients.shape == (0, 3)


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: Beamformer(starts=0), "starts"),
        (lambda: Beamformer()(torch.ones(3)), "shape"),
        (lambda: Beamformer()(torch.full((2, 2), math.nan)), "finite"),
        (lambda: OptimalPower(power=0), "power"),
        (lambda: OptimalPower(0.5), "beamformer"),
        (lambda: TruncatedInversion(threshold=0), "UniformForcing"),
        (lambda: TruncatedInversion(threshold=1, criterion="correlation"), "only one"),
        (lambda: OptimalPower()(gains(1, 3), -1.0), "noise_var"),
        (lambda: OptimalPower()(gains(1, 3), 1.0, weights=[1, -1, 1]), "weights"),
        (lambda: OptimalPower()(gains(1, 3), 1.0, weights=[1, 1]), "weights"),
    ],
)
def test_bad_input_is_named(call, word):
    with pytest.raises((ValueError, TypeError), match=word):
        call()
