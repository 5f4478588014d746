import itertools
import math

import pytest
import torch
from scipy import stats

from torchicc import configure, stream
from torchicc.detection import EP, LMMSE, MaximumLikelihood
from torchicc.detection.quantized import truncated
from torchicc.hardware import ADC, Rapp
from torchicc.links import Assumptions, BlockReceiver, ICCLink, MIMOLink, Superposition
from torchicc.modulation import qam


def quantized_problem(bits, antennas=4, users=2, order=4, dtype=torch.complex128, blocks=16):
    source = stream(0, "quantized")
    h = torch.randn(blocks, antennas, users, dtype=dtype, generator=source)
    x = qam(order).points.to(dtype)[torch.randint(order, (blocks, users, 1), generator=source)]
    noise = torch.randn(blocks, antennas, dtype=dtype, generator=source)
    y = ADC(bits)((h @ x)[..., 0] + math.sqrt(0.3) * noise, users + 0.3)
    return y, h, ADC(bits).cells(y, users + 0.3)


def tensor_path(module):
    return configure(module, backend="tensor")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_truncated_gaussian_against_scipy(dtype):
    ends = [(-1, 2), (-30, 30), (-5.5, -4), (3, 1e6), (1, 1.001), (-40, -39.999), (25, 1e6)]
    low, high = torch.tensor(ends, dtype=dtype).T
    law = stats.truncnorm(low.double().numpy(), high.double().numpy())
    _, mean, variance = truncated(low, high)
    assert mean[:5].tolist() == pytest.approx(law.mean()[:5], abs=1e-4)
    assert variance[:5].tolist() == pytest.approx(law.var()[:5], rel=2e-3)
    assert mean.tolist() == pytest.approx(law.mean(), rel=6e-3)


@pytest.mark.parametrize("bits", [1, 3])
def test_maximum_likelihood_against_brute_force(bits):
    y, h, cells = quantized_problem(bits)
    step, deviation = ADC(bits).step(torch.tensor(2.3, dtype=torch.float64)), math.sqrt(0.15)
    parts, last = torch.view_as_real(y), (2 ** (bits - 1) - 1) * step
    low = torch.where(parts < -last, -math.inf, parts - step / 2)
    high = torch.where(parts > last, math.inf, parts + step / 2)
    joint = torch.empty(len(y), 4, 4, dtype=torch.float64)
    for pair in itertools.product(range(4), repeat=2):
        mean = torch.view_as_real(h @ qam(4).double().points[list(pair)])
        below = [torch.special.ndtr((end - mean) / deviation) for end in (low, high)]
        joint[:, pair[0], pair[1]] = (below[1] - below[0]).prod(-1).prod(-1)
    joint /= joint.sum((1, 2), keepdim=True)
    logits = MaximumLikelihood(qam(4).double())(y, h, 0.3, cells=cells).logits
    expected = torch.stack((joint.sum(2), joint.sum(1)), 1)
    torch.testing.assert_close(logits.exp(), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_fine_converter_leaves_ep_as_it_is(dtype):
    y, h, cells = quantized_problem(12, dtype=dtype)
    ep = tensor_path(EP(qam(4), 4, damping=0.5, min_precision=0.1))
    plain, exact = ep(y, h, 0.3), ep(y, h, 0.3, cells=cells)
    torch.testing.assert_close(exact.llr, plain.llr, atol=5e-3, rtol=5e-3)


@pytest.mark.slow
def test_the_gradient_of_ep_agrees_with_finite_differences():
    y, h, cells = quantized_problem(2, antennas=2, blocks=1)
    ep = tensor_path(EP(qam(4), 2, damping=0.5, min_precision=0.1).double())
    noise_var = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    inputs = h.requires_grad_(), noise_var
    assert torch.autograd.gradcheck(lambda h, v: ep(y, h, v, cells=cells).llr, inputs, atol=1e-4)


@pytest.mark.slow
@torch.no_grad()
@pytest.mark.parametrize("bits", [1, 2, 10])
def test_the_kernel_is_the_twin_of_the_tensor_path(bits):
    ep = EP(qam(16), 3, damping=0.6, variance_scale=1.2, min_precision=0.1)
    y, h, cells = quantized_problem(bits, 7, 3, 16, torch.complex64, 19)
    prior = torch.randn(19, 3, 4, generator=stream(0, "prior"))
    link = ICCLink(transmitter=Superposition(split=0.2), num_pilots=2, receive_chain=ADC(bits))
    link.receiver = BlockReceiver(ep)
    draw = link.draw(torch.full((19,), 6.0), generator=stream(0, "test"))
    results = []
    for backend in ("kernel", "tensor"):
        configure(link, backend=backend)
        results.append((ep(y, h, 0.3, prior=prior, cells=cells).llr, link.transceive(draw).llr))
    torch.testing.assert_close(*results, atol=5e-3, rtol=5e-3)


@pytest.mark.slow
@torch.no_grad()
def test_ep_comes_close_to_the_bound_that_bussgang_misses():
    def errors(detector):
        link = MIMOLink(3, 16, detector=detector, receive_chain=ADC(1))
        draw = link.draw(torch.full((6000,), 8.0), generator=stream(0, "test"))
        return tensor_path(link)(draw).metrics["ber"].sum()

    bound = errors(MaximumLikelihood(qam(4)))
    assert (
        errors(EP(qam(4), 3, damping=0.6, min_precision=0.1)) < 1.15 * bound < errors(LMMSE(qam(4)))
    )


@torch.no_grad()
@pytest.mark.parametrize("detector", [EP(iterations=3, damping=0.5), MaximumLikelihood()])
def test_no_noise_and_coarse_cells_stay_finite(detector):
    link = ICCLink(receiver=BlockReceiver(detector), transmit_chain=Rapp(0), receive_chain=ADC(2))
    outcome = tensor_path(link)(link.draw(torch.full((32,), math.inf), generator=stream(0, "test")))
    assert all(loss.isfinite().all() for loss in outcome.losses.values())


@torch.no_grad()
def test_a_receiver_that_knows_the_amplified_points_makes_no_error_without_noise():
    def mse(radios):
        link = ICCLink(
            transmitter=Superposition(split=0.3),
            receiver=BlockReceiver(MaximumLikelihood()),
            transmit_chain=Rapp(-9, snr_counts="saturation"),
            assumptions=Assumptions(radios),
        )
        draw = link.draw(torch.full((200,), 50.0), generator=stream(0, "test"))
        return tensor_path(link)(draw).losses["function"].mean()

    assert mse("exact") < 1e-9 and mse("ideal") > 1e-3


def test_cells_are_refused_where_they_cannot_serve():
    y, h, cells = quantized_problem(2)
    with pytest.raises(ValueError, match="LMMSE takes no cells"):
        LMMSE(qam(4))(y, h, 0.3, cells=cells)
    with pytest.raises(ValueError, match="cells must have the shape of y"):
        EP(qam(4))(y[:, :3], h[:, :3], 0.3, cells=cells)
    with pytest.warns(UserWarning, match="does not lie on the converter's levels"):
        ADC(3).cells(y + 0.1, 9.0)
