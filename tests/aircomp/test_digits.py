import pytest
import sympy
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchicc.aircomp.digits import FixedPoint, digit_count, field_order, from_digits, to_digits


@pytest.mark.slow
@given(st.integers(2, 10), st.integers(1, 17), st.data())
def test_digits_are_those_of_the_written_number(p, length, data):
    values = [0, p**length - 1, data.draw(st.integers(0, p**length - 1))]
    digits = to_digits(torch.tensor(values), p, length)
    assert [int("".join(map(str, row)), p) for row in digits.tolist()] == values
    assert from_digits(digits.sum(0), p) == sum(values)
    assert (digit_count(p**length, p), digit_count(p**length + 1, p)) == (length, length + 1)


@given(st.integers(1, 50), st.integers(2, 16))
def test_the_default_field_is_the_smallest_that_lemma_1_allows(users, p):
    assert field_order(users, p) == sympy.nextprime(users * (p - 1))


@pytest.mark.parametrize("levels", [2, 3, 64, 729, 2**40])
def test_the_quantiser_is_within_half_a_step_and_clips(levels):
    quantizer = FixedPoint(levels, 2.5)
    values = torch.cat((torch.tensor([-torch.inf, 9.0, 0.0]), 5 * torch.rand(500) - 2.5)).double()
    integers = quantizer(values)
    back = quantizer.dequantize(integers, dtype=torch.float64)
    assert integers.min() == 0 and levels - 2 <= integers.max() < levels
    assert back[:2].tolist() == pytest.approx([-2.5, 2.5]) and (back[2] == 0 or levels == 2)
    assert (back - values)[2:].abs().max() <= 0.501 * quantizer.step


def test_stochastic_rounding_has_no_bias():
    quantizer = FixedPoint(3, stochastic=True)
    mean = quantizer.dequantize(quantizer(torch.full((40_000,), 0.3))).mean()
    assert mean == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: field_order(2, 2, 4), "q must be a prime, got 4"),
        (lambda: field_order(3, 2, 3), "Lemma 1.*at least 5"),
        (lambda: to_digits(torch.tensor([64]), 2, 6), "from 0 to 63, got 64"),
        (lambda: to_digits(torch.tensor([-1]), 2, 6), "from 0 to 63, got -1"),
        (lambda: to_digits(torch.tensor([1.0]), 2, 6), "integer tensor"),
        (lambda: to_digits(torch.tensor([1]), 2, 64), "overflow"),
        (lambda: to_digits(torch.tensor([1]), 3, 10**12), "overflow"),
        (lambda: from_digits(torch.full((63,), 2), 2), "overflow"),
        (lambda: FixedPoint(8)(torch.tensor(torch.nan)), "NaN"),
        (lambda: FixedPoint(8, 0.0), "clip must be above 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
