"""`transmit`, `receive` and `send` on the user's own values and channel."""

import math
import random

import numpy as np
import pytest
import torch
from sympy import nextprime

import torchicc
from torchicc.aircomp.digits import FixedPoint, from_digits, to_digits
from torchicc.channels import Rayleigh, add_noise
from torchicc.coding import LDPC, BeliefPropagation
from torchicc.links.digital_aircomp import AlignedChannel, AnalogAirComp, DigitalAirComp


def small(q):
    return LDPC.from_base_matrix([[0, 1, 2, 0, -1], [1, 3, 0, 2, 0]], 5, q)


def both(users=2, **options):
    digital = DigitalAirComp(users, code=648, digits=12, **options)
    return digital, AnalogAirComp(users, values_per_block=27, block_length=100, **options)


def overheard(link):
    """The signals and the noise of every later use of the link's channel."""
    seen = []

    def listen(_, given, out):
        seen.append((given[0], out[0] - (given[0] * given[2].active[..., None]).sum(1)))

    link.channel.register_forward_hook(listen)
    return seen


def snr_of_each_user(seen):
    x, noise = (torch.cat(pieces) for pieces in zip(*seen, strict=True))
    seen.clear()
    return x.square().mean((0, 2)) / noise.square().mean()


@pytest.mark.parametrize("coded", [True, False])
@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_integers_cross_a_channel_of_ones_own(batch, coded):
    air, values = DigitalAirComp(3, code=648, coded=coded), torch.randint(64, (*batch, 3, 54))
    x = air.transmit(values)
    assert x.shape == (*batch, 3, 648 if coded else 324)
    out = air.receive(add_noise(x.sum(-2), 0.003), 0.003)
    assert torch.equal(out.function, values.sum(-2)) and out.valid.all()
    assert out.failed.shape == batch and out.logits.shape == (*batch, 54, 6, 5)


def test_reals_cross_a_channel_that_silences_users():
    values = 2 * torch.rand(4, 3, 27) - 1
    active = torch.tensor([[1, 1, 1], [1, 0, 1], [0, 0, 1], [0, 0, 0]])
    for air, options in zip(both(3), ({"real": True}, {}), strict=True):
        y = (air.transmit(values, **options) * active[..., None]).sum(1)
        out = air.receive(y, torch.zeros(4), active=active, **options)
        expected = (values * active[..., None]).sum(1)
        torch.testing.assert_close(out.function, expected, atol=1e-3, rtol=0)
        assert out.valid.tolist() == [True, False, False, False]


def test_the_analog_receiver_knows_its_error_and_passes_gradients():
    air, values = AnalogAirComp(values_per_block=5, block_length=13), torch.rand(4000, 2, 5)
    out = air.receive(add_noise(air.transmit(values).sum(1), 0.5), 0.5)
    assert out.variance[0] == pytest.approx(0.5 * 5 / 13 / 3)
    assert (out.function - values.sum(1)).var() == pytest.approx(0.5 * 5 / 13 / 3, rel=0.04)
    inputs = values[0].double().requires_grad_(), torch.tensor(0.5).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda v, n: air.receive(air.transmit(v).sum(0), n)[:3], inputs)


def test_the_digital_posteriors_pass_gradients_to_the_channel_and_the_decoder():
    air = DigitalAirComp(code=small(3), decoder=BeliefPropagation(2))
    gain = torch.ones(2, 1, requires_grad=True)
    y = (gain * air.transmit(torch.randint(64, (2, 2)))).sum(0)
    air.receive(y, 1.0).logits[..., 0].sum().backward()
    assert gain.grad.abs().min() > 0
    assert all(p.grad.abs().sum() > 0 for p in air.decoder.weight.parameters())


@pytest.mark.parametrize("air", both())
def test_send_takes_complex_values_arrays_and_lists(air):
    values = torch.randn(2, 5, 7, dtype=torch.complex64, requires_grad=True)
    out = air.send(values.conj(), math.inf)
    torch.testing.assert_close(out.function, values.sum(0).conj(), atol=2e-3, rtol=0)
    out.function.real.sum().backward()
    assert out.valid.shape == (5, 7) and (values.grad == 1).all()
    rows = [[0.5, -2.0], [0.25, 1.0]]
    for given in (rows, np.array(rows), [np.array(row) for row in rows]):
        assert air.send(given, math.inf).function.tolist() == pytest.approx([0.75, -1], abs=2e-3)
    assert air.sum([[1, 2], [3, 4]], torch.tensor(200)).total.tolist() == pytest.approx([4, 6])


def test_the_steps_take_arrays_and_lists():
    air, values = DigitalAirComp(code=small(3)), [[1, 2], [3, 63]]
    y = air.transmit(values).sum(0)
    assert air.receive(y.numpy(), np.float32(0), active=[1, 1]).function.tolist() == [4, 65]
    assert air.receive(y.tolist(), [0, 0]).function.tolist() == [[4, 65]] * 2
    assert from_digits(to_digits(np.array([5, 6], np.uint16), 2, 3).tolist(), 2).tolist() == [5, 6]
    assert FixedPoint(5).dequantize(FixedPoint(5)([0.5, -1.0]).numpy()).tolist() == [0.5, -1]


@pytest.mark.parametrize("air", both())
def test_the_relative_error_does_not_depend_on_the_size_of_the_values(air):
    values = torch.randn(2, 500)
    first, *others = (
        air.send(size * values, 8, generator=torchicc.stream(0, "test")).function / size
        for size in (1, 2.0**-100, 2.0**-13, 2.0**100)
    )
    torch.testing.assert_close(others, [first] * 3)


@pytest.mark.slow
def test_a_link_is_saved_and_runs_under_another_default_device(tmp_path):
    values = torch.rand(2, 60)
    for air in both(channel=AlignedChannel(fading=Rayleigh())):
        torchicc.save(air, tmp_path / "air.pt")
        with torch.device("meta"):
            there = air.send(values, 20, generator=torchicc.stream(0, "test"))
        here = torchicc.load(tmp_path / "air.pt").send(
            values, 20, generator=torchicc.stream(0, "test")
        )
        torch.testing.assert_close(there, here, atol=0, rtol=0)
    with torch.device("meta"):
        for air in both(channel=AlignedChannel(fading=Rayleigh())):
            assert all(x.is_meta for x in air(air.draw(torch.zeros(2))).metrics.values())
            assert air.send(torch.zeros(2, 60), 20).total.shape == (60,)


def random_link(seed):
    """A link with options drawn at random, and the step of its quantiser."""
    pick = random.Random(seed).choice
    users, channel = pick([1, 2, 3, 7]), AlignedChannel(pick([1, 2]))
    if seed % 4 == 0:
        sizes = {"values_per_block": pick([1, 4, 7]), "block_length": pick([7, 8, 30])}
        return AnalogAirComp(users, channel=channel, **sizes).to(
            pick([torch.float, torch.double])
        ), 0
    p, digits, metric = pick([2, 2, 3, 5]), pick([1, 2, 6, 13]), pick(["bler", "mse"])
    switches = {name: pick([False, True]) for name in ("coded", "center", "signatures")}
    link = DigitalAirComp(
        users,
        p,
        digits=digits,
        code=small(int(nextprime(users * (p - 1), pick([1, 2])))),
        demodulator=pick(["paper", "wrapped", "unfolded"]),
        channel=channel,
        metric=metric,
        stochastic=metric == "mse" and pick([False, True]),
        **switches,
    )
    return link.to(pick([torch.float, torch.double])), 2 / max(1, p**digits - 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
@torch.no_grad()
def test_properties_of_links_with_random_options(seed):
    link, step = random_link(seed)
    users, seen = link.eval().num_users, overheard(link)
    tolerance = users * (step + 1e-6)

    # Without noise it is right, and infinite values are clipped or refused.
    metrics = link(link.draw(torch.full((20,), math.inf))).metrics
    assert metrics["mse"].max() <= tolerance**2 if "mse" in metrics else not metrics["bler"].any()
    values = torch.randn(users, 40).double()
    values[0, :2], values[:, 2], values[:, 3] = torch.tensor([math.inf, -math.inf]), -1, 1
    out = link.send(values, math.inf, clip=1.0)
    assert (out.total - values.clamp(-1, 1).sum(0)).abs().max() <= tolerance and out.valid.all()
    with pytest.raises(ValueError, match="must be finite"):
        link.send(values, 10)
    assert link.send(values, -200, clip=1.0).total.isfinite().all()

    # The axis names the power on the channel: of the link's values, and of skewed ones.
    seen.clear()
    link(link.draw(torch.full((1500,), 50.0)))
    snr = snr_of_each_user(seen)
    assert snr.mean() < 1.06e5 and snr.max() > 0.94e5
    skewed = torch.rand(users, 1000 * link.values_per_block) ** 3 * torch.rand(users, 1)
    link.send(skewed, 50)
    assert snr_of_each_user(seen).max() == pytest.approx(1e5, rel=0.06)


AIR, ANALOG = DigitalAirComp(code=small(3)), AnalogAirComp(values_per_block=2, block_length=4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AIR.transmit(torch.zeros(2, 2)), "pass real=True to both"),
        (lambda: AIR.transmit([[1, 0], [0, 0]], real=True), "pass real=False to both"),
        (lambda: AIR.transmit(torch.full((2, 2), 1.5), real=True), r"in \[−1, 1\]"),
        (lambda: AIR.transmit(torch.zeros(2, 3)), r"\[..., 2, 2\].*send takes any shape"),
        (lambda: ANALOG.transmit(torch.zeros(2, 2) * 1j), "send takes complex"),
        (lambda: ANALOG.transmit(torch.full((2, 2), math.inf)), "values must be finite"),
        (lambda: AIR.receive(torch.zeros(24), 1), r"y must have shape \[..., 25\]"),
        (lambda: AIR.receive(torch.zeros(25) * 1j, 1), "real floating-point"),
        (lambda: AIR.receive(torch.full((25,), math.inf), 1), "y must be finite"),
        (lambda: AIR.receive(torch.zeros(25), -1), "noise_var must be"),
        (lambda: AIR.receive(torch.zeros(3, 25), torch.ones(2)), "must broadcast"),
        (lambda: ANALOG.receive(torch.zeros(4), 1, active=[1]), "active must have shape"),
        (lambda: AIR.send(torch.tensor([math.nan, 0]), 9, clip=1), "values must be finite"),
        (lambda: AIR.send(torch.zeros(2), 9, split="all"), "split must be"),
        (lambda: AIR.draw(torch.tensor([-math.inf])), "snr_db must"),
        (lambda: DigitalAirComp(decoder=Rayleigh()), "decoder must be a BeliefPropagation"),
        (lambda: DigitalAirComp(decoder=BeliefPropagation), "call it"),
        (lambda: DigitalAirComp(code=BeliefPropagation()), "code must be a LDPC"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
