"""`forward` and `send` of the lattice links go through `transmit` and `receive`."""

import math

import pytest
import torch

from torchicc import stream
from torchicc.channels import Rayleigh
from torchicc.coding import LDPC, SignalCode
from torchicc.lattices import Cubic
from torchicc.links.compute_forward import ComputeForwardLink, TimeSharingLink
from torchicc.links.digital_aircomp import AlignedChannel, AnalogAirComp, DigitalAirComp
from torchicc.links.multicast import MulticastLink

SNR_DB = 50.0
TERNARY = LDPC.from_base_matrix([[0, 1, 2, 0, -1], [1, 3, 0, 2, 0]], 5, 3)
BITS = torch.randint(2, (2, 200), generator=stream(0, "bits"))
INTEGERS = torch.randint(8, (2, 40), generator=stream(0, "integers"))
REALS = 2 * torch.rand(2, 40, generator=stream(0, "reals")) - 1


def unchanged(value):
    return value


class Hooks:
    """Where a subclass alters what is transmitted, what is received and what is decided."""

    on_x = on_y = on_result = staticmethod(unchanged)


class Digital(Hooks, DigitalAirComp):
    def transmit(self, values, *, real=None, generator=None):
        return self.on_x(super().transmit(values, real=real, generator=generator))

    def receive(self, y, noise_var, *, active=None, real=None):
        out = super().receive(self.on_y(y), noise_var, active=active, real=real)
        return out._replace(function=self.on_result(out.function))


class Analog(Hooks, AnalogAirComp):
    def transmit(self, values):
        return self.on_x(super().transmit(values))

    def receive(self, y, noise_var, *, active=None):
        out = super().receive(self.on_y(y), noise_var, active=active)
        return out._replace(function=self.on_result(out.function), lmmse=self.on_result(out.lmmse))


class RelayHooks(Hooks):
    def transmit(self, messages, dither=None):
        return self.on_x(super().transmit(messages, dither))

    def receive(self, y, h, noise_var, dither=None):
        out = super().receive(self.on_y(y), h, noise_var, dither)
        return out._replace(messages=self.on_result(out.messages))


class Relays(RelayHooks, ComputeForwardLink):
    pass


class TimeSharing(RelayHooks, TimeSharingLink):
    pass


class Multicast(Hooks, MulticastLink):
    def transmit(self, messages, dither=None):
        return self.on_x(super().transmit(messages, dither))

    def receive(self, y, noise_var, side_values=None, dither=None):
        return self.on_result(super().receive(self.on_y(y), noise_var, side_values, dither))


DIGITAL = {"code": TERNARY, "digits": 3}
UNCODED = {"code": SignalCode(6, taps=[1])}
MULTICAST = {"p": 5, "num_messages": 2, "coarse": Cubic(3), "trials": 2}
FADING = AlignedChannel(2, max_phase_deg=5, fading=Rayleigh())
CASES = {
    "digital": (Digital, DIGITAL, INTEGERS),
    "digital, uncoded": (Digital, DIGITAL | {"coded": False}, INTEGERS),
    "digital, own scale": (Digital, DIGITAL | {"digit_scale": "auto"}, INTEGERS),
    "digital, fading": (Digital, DIGITAL | {"channel": FADING}, REALS),
    "digital, reals": (Digital, DIGITAL | {"metric": "mse"}, REALS),
    "digital, stochastic": (Digital, DIGITAL | {"metric": "mse", "stochastic": True}, REALS),
    "analog": (Analog, {"values_per_block": 4, "block_length": 9}, REALS),
    "analog, complex": (Analog, {"values_per_block": 4, "block_length": 9}, REALS * (1 + 2j)),
    "relays": (Relays, {"code": SignalCode(6)}, BITS),
    "relays, offers": (Relays, {"code": SignalCode(6, dithered=True), "offers": 2}, BITS),
    "relays, nearest": (Relays, UNCODED | {"decision": "nearest"}, BITS),
    "relays, adaptive": (Relays, UNCODED | {"decision": "adaptive"}, BITS),
    "time sharing": (TimeSharing, UNCODED, BITS),
    "time sharing, selected": (TimeSharing, UNCODED | {"select": True}, BITS),
    "multicast": (Multicast, MULTICAST, BITS),
    "multicast, ml": (Multicast, MULTICAST | {"decoder": "ml"}, BITS),
}
each_case = pytest.mark.parametrize(("kind", "options", "payload"), CASES.values(), ids=CASES)


def draw(link, snr_db=SNR_DB):
    return link.draw(torch.full((12,), snr_db), generator=stream(0, "test"))


def run(link, payload):
    """The metric of `forward`, and what `send` delivers."""
    (metric,) = link(draw(link)).metrics.values()
    return metric, link.send(payload, SNR_DB, generator=stream(0, "send"))[0]


def error(link, payload):
    """How wrong `forward` and `send` are."""
    metric, delivered = run(link, payload)
    if isinstance(link, ComputeForwardLink):
        metric = 1 - metric
    expected = payload.sum(0) if isinstance(link, DigitalAirComp | AnalogAirComp) else payload
    return torch.stack((metric.mean(), (delivered - expected).abs().float().mean()))


def base_of(kind):
    return kind.__bases__[-1]


@each_case
def test_a_subclass_that_only_calls_super_changes_nothing(kind, options, payload):
    plain = run(base_of(kind)(**options), payload)
    torch.testing.assert_close(run(kind(**options), payload), plain, rtol=0, atol=0)


@pytest.mark.slow
@each_case
@pytest.mark.parametrize("hook", ["on_x", "on_y", "on_result"])
def test_an_override_that_erases_the_signal_shows_in_forward_and_send(kind, options, payload, hook):
    link = kind(**options)
    clean = error(link, payload)
    setattr(link, hook, torch.zeros_like)
    assert (error(link, payload) > clean + 0.1).all()


@pytest.mark.slow
@each_case
def test_a_receiver_undoes_what_its_transmitter_does(kind, options, payload):
    link = kind(**options)
    clean = error(link, payload)
    link.on_x = link.on_y = torch.neg
    torch.testing.assert_close(error(link, payload), clean, rtol=0, atol=1e-3)


@pytest.mark.slow
@each_case
@pytest.mark.parametrize("method", ["transmit", "receive"])
def test_a_method_assigned_to_an_instance_takes_effect(kind, options, payload, method):
    link = base_of(kind)(**options)
    clean = error(link, payload)
    original = getattr(link, method)

    def erasing(first, *others, **keywords):
        return original(torch.zeros_like(first), *others, **keywords)

    setattr(link, method, erasing)
    assert (error(link, payload) > clean + 0.1).all()


def test_a_transmitter_that_gives_nan_is_refused():
    for link in (Digital(**DIGITAL), Analog()):
        link.on_x = lambda x: x * math.nan
        with pytest.raises(ValueError, match="y must be finite"):
            link(draw(link))


def test_a_subclass_that_moves_stochastic_values_is_deterministic_and_unbiased():
    class Halved(DigitalAirComp):
        def transmit(self, values, *, real=None, generator=None):
            return super().transmit(values / 2, real=real, generator=generator)

    link = Halved(digits=2, coded=False, code=TERNARY, metric="mse", stochastic=True)
    blocks = draw(link)
    assert link(blocks).metrics["mse"].equal(link(blocks).metrics["mse"])
    out = link.send(torch.full((2, 4000), 0.6), math.inf, clip=1, generator=stream(0, "send"))
    assert out.total.mean() == pytest.approx(0.6, abs=0.03)


def test_the_rounding_of_the_draw_is_sent_at_the_finest_levels():
    link = DigitalAirComp(digits=48, code=648, coded=False, metric="mse", stochastic=True).double()
    blocks = draw(link, math.inf)
    largest = 2**48 - 2
    total = (blocks.rounded.sum(1) - largest).double() * (2 / largest)
    expected = (total - blocks.values.sum(1)).square().mean(1)
    torch.testing.assert_close(link(blocks).metrics["mse"], expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("rank", ["field", "complex"])
@pytest.mark.parametrize("method", ["transmit", "receive"])
def test_the_outage_bound_refuses_an_override_that_it_would_ignore(rank, method):
    link = ComputeForwardLink(ideal=True, rank=rank, **UNCODED)
    setattr(link, method, unchanged)
    with pytest.raises(ValueError, match="ideal=True.*would have no effect"):
        link(draw(link))
    with pytest.raises(ValueError, match="ideal=True.*would have no effect"):
        link.send(BITS, SNR_DB)


@pytest.mark.parametrize("ideal", [False, True])
def test_an_overridden_relay_takes_the_place_of_receive(ideal):
    class Silent(ComputeForwardLink):
        def relay(self, draw):
            forwarded = super().relay(draw)
            return forwarded._replace(noise=forwarded.noise + math.inf)

    link = Silent(ideal=ideal, **UNCODED)
    assert not link(draw(link)).metrics["throughput"].any()
    assert link.send(BITS, SNR_DB).failed.all()
    link.receive = unchanged
    with pytest.raises(ValueError, match="would have no effect"):
        link(draw(link))
