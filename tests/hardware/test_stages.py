import math

import pytest
import torch

from torchicc import stream
from torchicc.hardware import ADC, FrequencyOffset, IQImbalance, PhaseNoise, Rapp, TimingOffset

ONE = torch.tensor(1.0, dtype=torch.float64)


def gaussian(*shape):
    return torch.randn(*shape, dtype=torch.complex128, generator=stream(0, "hardware"))


def normal_grid(count=400_000):
    """Equally likely samples of CN(0, 1), as far as each part is concerned."""
    part = torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    return torch.complex(part, part) / math.sqrt(2)


def rayleigh_grid(count=100_000):
    return (-((torch.arange(count, dtype=torch.float64) + 0.5) / count).log()).sqrt() + 0j


def bussgang_gain(x, y):
    return ((y * x.conj()).mean() / x.abs().square().mean()).real.item()


@pytest.mark.parametrize(
    ("bits", "step", "distortion"),
    [
        (1, 1.59577, 0.363380),
        (2, 0.99569, 0.118846),
        (3, 0.58602, 0.037440),
        (4, 0.33520, 0.011543),
        (5, 0.18814, 0.003495),
    ],
)
def test_the_converter_has_the_step_and_the_distortion_of_max(bits, step, distortion):
    adc, x = ADC(bits), 7 * normal_grid()
    assert adc.step(2 * ONE).item() == pytest.approx(step, rel=1e-4)
    assert (adc(x) - x).abs().square().mean() / 49 == pytest.approx(distortion, rel=2e-3)
    gain, rest = adc.bussgang(ONE, ONE)
    assert gain == pytest.approx(1 - distortion, abs=1e-6)
    assert rest == pytest.approx(distortion * (1 - distortion), abs=1e-6)
    assert len(adc(x).real.unique()) == 2**bits


@pytest.mark.parametrize("bits", [1, 3, 6, 12])
@pytest.mark.parametrize("power", [0.2, 4.0])
def test_bussgang_holds_under_a_gain_control_for_another_power(bits, power):
    x = math.sqrt(power) * normal_grid()
    y = ADC(bits)(x, 1.0)
    gain, rest = ADC(bits).bussgang(power * ONE, ONE)
    assert gain == pytest.approx(bussgang_gain(x, y), rel=1e-3)
    assert rest.item() == pytest.approx((y - gain * x).abs().square().mean().item(), rel=0.02)


def test_one_bit_follows_the_arcsine_law():
    mixing = torch.tensor([[1, 0], [0.6 + 0.5j, 0.4]], dtype=torch.complex128)
    x, covariance = mixing @ gaussian(2, 200_000), mixing @ mixing.mH
    adc, scale = ADC(1), covariance.diagonal().real.rsqrt()
    output_power = 2 / math.pi
    correlation = scale[:, None] * covariance * scale
    law = torch.view_as_complex(torch.view_as_real(correlation).clamp(-1, 1).asin()) * 2 / math.pi
    y = adc(x, 1.0)
    torch.testing.assert_close(y @ y.mH / 200_000 / output_power, law, atol=0.01, rtol=0)
    gain = adc.bussgang(covariance.diagonal().real, ONE).gain
    modelled = gain[:, None] * covariance * gain + adc.distortion_covariance(covariance, ONE)
    torch.testing.assert_close(modelled / output_power, law, atol=1e-6, rtol=0)


def test_the_converter_passes_the_gradient_within_its_range():
    y = torch.tensor([0.3 + 5j], requires_grad=True)
    torch.view_as_real(ADC(2)(y, 2.0)).sum().backward()
    assert y.grad.item() == pytest.approx(1 + 0j)


@pytest.mark.parametrize(("back_off_db", "gain"), [(0, 0.7162), (3, 0.8495), (6, 0.9377)])
def test_the_amplifiers_bussgang_gain(back_off_db, gain):
    x = rayleigh_grid()
    assert bussgang_gain(x, Rapp(back_off_db)(x)) == pytest.approx(gain, abs=1e-4)
    level = 10 ** (back_off_db / 20)
    limiter = 1 - math.exp(-(level**2)) + math.sqrt(math.pi) / 2 * level * math.erfc(level)
    assert bussgang_gain(x, Rapp(back_off_db, 1000)(x)) == pytest.approx(limiter, abs=1e-4)


def test_the_amplifiers_gradient_is_exact_and_finite_at_zero():
    x = torch.tensor([0, 0.5j, 3 - 1j], dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(Rapp(1.0), [x])


def test_iq_imbalance_has_the_textbooks_image_rejection():
    tone = torch.exp(2j * math.pi * torch.arange(8) / 8)
    spectrum = torch.fft.fft(IQImbalance(1.0, 5.0)(tone)).abs().square()
    g, cosine = 10**0.05, math.cos(math.radians(5))
    ratio = (1 + g**2 - 2 * g * cosine) / (1 + g**2 + 2 * g * cosine)
    assert spectrum[-1] / spectrum[1] == pytest.approx(ratio, rel=1e-4)


@pytest.mark.parametrize(
    ("stage", "variances"),
    [
        (PhaseNoise(0.01, first_slot=2), [2 * math.pi * 0.01 * t for t in (2, 3, 4)]),
        (FrequencyOffset(0.02), [(2 * math.pi * 0.02 * t) ** 2 for t in (1, 2, 3)]),
        (
            TimingOffset(0.05, first_subcarrier=-1),
            [(2 * math.pi * 0.05) ** 2 * n for n in (1, 0, 1)],
        ),
    ],
)
def test_rotations_have_the_statistics_that_they_state(stage, variances):
    x = torch.ones(40_000, 1, 3, dtype=torch.complex64)
    y = stage(x, generator=stream(0, "rotation"))[:, 0]
    assert y.angle().square().mean(0).tolist() == pytest.approx(variances, rel=0.03)
    torch.testing.assert_close(y.mean(0), stage.mean(3, x) + 0j, atol=0.01, rtol=0)
    torch.testing.assert_close(
        y.T @ y.conj() / len(y), stage.correlation(3, x) + 0j, atol=0.01, rtol=0
    )


def test_a_timing_offset_is_a_cyclic_delay():
    samples = gaussian(2, 16)
    late = TimingOffset(fixed=[1 / 16, 3 / 16], first_subcarrier=0)(torch.fft.fft(samples))
    expected = torch.stack((samples[0].roll(1), samples[1].roll(3)))
    torch.testing.assert_close(torch.fft.ifft(late), expected)
