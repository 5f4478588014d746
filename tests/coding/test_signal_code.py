import cmath
import math

import pytest
import torch

from torchicc.coding.signal import MAlgorithm, SignalCode, StackDecoder
from torchicc.lattices import Lattice

FILTERS = [None, [1], [1, [0.3, -0.8]], [1, 1.2j, -0.9, [0.1, -0.3]]]


def test_the_papers_filter_has_the_known_minimum_distance():
    code = SignalCode()
    zero = 0.98 * cmath.exp(1j * math.pi / 8)
    assert code.taps == pytest.approx((1, 2 * zero, zero**2))
    assert code.free_distance() == pytest.approx(4.3328, abs=5e-5)
    worst = torch.tensor([1, -1 - 1j, 1j]).to(torch.complex128) @ code.generator[:3]
    assert worst.norm() ** 2 == pytest.approx(code.free_distance())
    assert SignalCode(taps=[1]).free_distance() == pytest.approx(1)
    ended = Lattice(SignalCode(10).generator).minimum_distance ** 2
    assert ended == pytest.approx(2.2587, abs=5e-5)


@pytest.mark.parametrize("taps", FILTERS)
@pytest.mark.parametrize(("prime", "dithered"), [(3, False), (3, True), ([2, 1], False)])
def test_words_have_unit_power_and_stay_in_the_square_to_their_end(taps, prime, dithered):
    code = SignalCode(12, taps=taps, prime=prime, dithered=dithered)
    message = torch.randint(code.space.order, (8000, 12))
    x = code.encode(message, code.dither(8000) if dithered else None)
    assert x.shape == (8000, 11 + len(code.taps))
    assert x.abs().square().mean() == pytest.approx(1, abs=0.01)
    assert torch.view_as_real(x / code.scale / complex(code.field.prime)).abs().max() < 0.5 + 1e-6


@pytest.mark.parametrize("taps", FILTERS)
@pytest.mark.parametrize("decoder", [StackDecoder(), MAlgorithm(4)], ids=["stack", "m"])
@pytest.mark.parametrize("prime", [3, 4 + 1j])
def test_integer_combinations_decode_to_field_combinations(taps, decoder, prime):
    code = SignalCode(60, taps=taps, prime=prime, decoder=decoder)
    w = torch.randint(code.space.order, (2, 5, 3, 60))
    a = torch.view_as_complex(torch.randint(-20, 21, (2, 5, 3, 2)).float())
    found = code.decode((a[..., None] * code.encode(w)).sum(-2), 0.0)
    expected = code.field.reduce((a[..., None] * code.field.lift(w)).sum(-2))
    assert torch.equal(found.message, expected) and not found.gave_up.any()


@pytest.mark.slow
@pytest.mark.parametrize("taps", [None, FILTERS[3]])
def test_wide_searches_find_the_closest_lattice_point(taps):
    code = SignalCode(5, taps=taps).double()
    x = code.encode(torch.randint(9, (300, 5)))
    y = x + 0.55 * code.scale * torch.randn_like(x)
    r = Lattice(code.generator).closest(y / code.scale)[:, 0, :10]
    expected = r[:, 0::2] % 3 + 3 * (r[:, 1::2] % 3)

    def agreement(decoder):
        code.decoder = decoder
        return (code.decode(y, 0.2).message == expected).all(-1).float().mean()

    assert agreement(StackDecoder(20000, bias=0.0)) == 1
    assert agreement(MAlgorithm(256)) > 0.99
    assert agreement(MAlgorithm(1)) < 0.6


def test_the_stack_decoder_reports_giving_up():
    code = SignalCode(decoder=StackDecoder(3))
    w = torch.randint(9, (2, 20, 100))
    noise_var = torch.tensor([[0.01], [0.09]])
    x = code.encode(w)
    found = code.decode(x + noise_var.sqrt()[..., None] * torch.randn_like(x), noise_var)
    assert torch.equal(found.message[0], w[0]) and not found.gave_up[0].any()
    assert found.gave_up[1].sum() >= 15 and found.message.min() >= 0 and found.message.max() < 9
    code.decoder = StackDecoder(1)  # one step per symbol is just enough without noise
    assert not code.decode(x, 0.0).gave_up.any()


def test_qam_has_the_closed_form_error_rate():
    code, noise_var = SignalCode(taps=[1]), 0.1
    w = torch.randint(9, (2000, 100))
    x = code.encode(w)
    wrong = code.decode(x + noise_var**0.5 * torch.randn_like(x), noise_var).message != w
    slip = math.erfc(0.5 / math.sqrt(noise_var * 4 / 3))  # either way: the lattice has no edge
    assert wrong.float().mean() == pytest.approx(1 - (1 - slip) ** 2, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("decoder", [StackDecoder(), MAlgorithm()], ids=["stack", "m"])
def test_long_words_single_words_and_empty_batches(decoder):
    code, w = SignalCode(400, decoder=decoder), torch.randint(9, (400,))
    assert code.encode(w).dtype == torch.complex64
    assert torch.equal(code.decode(code.encode(w), 0.0).message, w)
    code = SignalCode(3, decoder=decoder).double()
    none = code.encode(torch.zeros(0, 3, dtype=torch.int64))
    assert none.dtype == torch.complex128 and code.decode(none, 0.0).message.shape == (0, 3)


def test_errors_name_the_cause():
    for arguments, cause in [
        ({"taps": [2, 1]}, "monic"),
        ({"taps": []}, "monic"),
        ({"taps": [1, 2]}, "reflect the filter's zeros"),
        ({"taps": [1, math.nan]}, "finite"),
        ({"prime": 5}, "must be a prime of Z"),
    ]:
        with pytest.raises(ValueError, match=cause):
            SignalCode(**arguments)
    code, w = SignalCode(2), torch.tensor([1, 2])
    with pytest.raises(ValueError, match="labels of F_9"):
        code.encode(w + 7)
    with pytest.raises(ValueError, match="takes no dither"):
        code.encode(w, code.dither())
    with pytest.raises(ValueError, match=r"y must be a tensor \[..., 4\]"):
        code.decode(code.encode(w)[:2], 0.0)
    with pytest.raises(ValueError, match="y must be finite"):
        code.decode(code.encode(w) * math.nan, 0.0)
