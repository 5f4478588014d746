"""`transmit`, `receive` and `send`: a user's own bits, values, channel and detector."""

import math

import pytest
import torch
from scipy.special import erfc

import torchicc
from torchicc import stream
from torchicc.aircomp import EuclideanNorm, GeometricMean, Histogram, Mean, Stack, Streams
from torchicc.channels import AWGN, Channel, Rayleigh, RealGaussian, add_noise
from torchicc.coding import wifi_ldpc
from torchicc.detection import EP, LMMSE, GaBP
from torchicc.links import (
    AnalogLink,
    BlockReceiver,
    DirtyPaper,
    ICCLink,
    MIMOLink,
    PaperReceiver,
    Superposition,
    TwoStageReceiver,
    to_bits,
    to_bytes,
)
from torchicc.links.icc.quantization import fit_levels
from torchicc.modulation import Constellation, qam
from torchicc.simulation import simulate
from torchicc.streams import normal


def discrete(order=4, **options):
    transmitter = Superposition(order, split=0.5 if order == 4 else 0.03)
    return ICCLink(2, 8, 5, transmitter=transmitter, receiver=BlockReceiver(EP(None, 4)), **options)


def analog(**options):
    return AnalogLink(3, 24, 2, transmitter=Superposition(split=0.02), **options)


def relative_mse(found, exact):
    return float(
        (found - exact).abs().double().square().sum() / exact.abs().double().square().sum()
    )


@pytest.mark.parametrize("link", [discrete(function="mean"), analog(function="mean")])
@torch.no_grad()
def test_own_data_through_an_own_channel_with_any_batch(link):
    users = link.num_users
    bits = torch.rand(2, 3, users, link.bits_per_block) < 0.5
    values = link.transmitter.alphabet[torch.randint(4, (2, 3, users))]
    h = Rayleigh()((3, link.num_antennas, users))
    out = link.receive(add_noise(h @ link.transmit(bits, values), 1e-6), h.numpy(), 1e-6)
    assert torch.equal(out.llr > 0, bits)
    torch.testing.assert_close(out.function, values.mean(-1, keepdim=True), atol=0.02, rtol=0)


@pytest.mark.parametrize("link", [discrete(), analog()])
@pytest.mark.parametrize(("count", "shape"), [(0, (2, 3)), (1, ()), (403, (2,)), (17, (0,))])
@torch.no_grad()
def test_send_takes_any_number_of_bits_and_any_shape(link, count, shape):
    bits = torch.randint(2, (link.num_users, count))
    values = 7 * link.transmitter.alphabet[torch.randint(4, (link.num_users, *shape))]
    out = link.send(bits, values, math.inf)
    assert torch.equal((out.llr > 0).long(), bits)
    torch.testing.assert_close(out.function, values.sum(0), atol=0.02, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["analog", "dirty_paper"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@torch.no_grad()
def test_the_relative_error_does_not_depend_on_the_size_of_the_values(name, dtype):
    link, errors = torchicc.pretrained(name), []
    values = torch.randn(link.num_users, 500, dtype=dtype)
    for deviation in (1e-25, 1e-4, 1, 300, 1e25):
        out = link.send(None, deviation * values, 10.0, generator=stream(0, "send"))
        errors.append(relative_mse(out.function / deviation, values.sum(0)))
        assert out.function.dtype == dtype and out.power.max() == pytest.approx(1, abs=0.03)
    assert errors == pytest.approx([errors[2]] * 5, rel=0.02) and errors[2] < 0.4


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        AnalogLink(2, 4, transmitter=Superposition(16, split=0.5)),
        discrete(16),
        ICCLink(transmitter=DirtyPaper(16)),
        ICCLink(transmitter=DirtyPaper(16, dither=True, scale=1.0)),
    ],
)
@torch.no_grad()
def test_the_power_on_the_channel_is_the_stated_one_for_any_payload(link, monkeypatch):
    sent, propagate = [], link.propagate
    monkeypatch.setattr(link, "propagate", lambda x, *rest: sent.append(x) or propagate(x, *rest))
    values = torch.stack((torch.full((1500,), 30.0), torch.zeros(1500)))
    out = link.send(torch.zeros(2, 9000), values, 10.0)
    power = torch.cat(sent).abs().square().mean((0, 2))
    assert power.max() == pytest.approx(1, abs=0.03)
    torch.testing.assert_close(out.power, power)


@torch.no_grad()
def test_send_computes_any_function_at_any_size():
    values = 100 + 400 * torch.rand(3, 40)
    for function in (GeometricMean(), Stack([Mean(), EuclideanNorm()])):
        out = analog(function=function, value_range=[1, 2]).send(None, values, math.inf)
        torch.testing.assert_close(out.function, function(values.T).squeeze(-1), rtol=0.01, atol=0)
    levels = 50.0 * torch.randint(1, 5, (2, 40))
    out = discrete(function="geometric_mean", value_range=[1, 4]).send(None, levels, math.inf)
    torch.testing.assert_close(out.function, levels.prod(0).sqrt())


@torch.no_grad()
def test_each_stream_has_its_own_scale_and_a_data_user_has_none():
    link = AnalogLink(
        3,
        24,
        transmitter=Superposition(split=0.02, roles=["both", "both", "data"]),
        function=Streams(["sum", "sum"], [0, 1, None]),
    )
    values = torch.randn(3, 50) * torch.tensor([[1e-3], [1e3], [1e9]])
    found = link.send(None, values, 60.0).function
    assert relative_mse(found[:, 0], values[0]) + relative_mse(found[:, 1], values[1]) < 1e-3


@torch.no_grad()
def test_signed_values_fit_a_positive_range():
    values = torch.randn(2, 2000)
    found = discrete(value_range=[0, 3]).send(None, values, math.inf).function
    assert relative_mse(found, values.sum(0)) == pytest.approx(0.1188, rel=0.1)  # Max, 1960


def test_values_that_a_link_would_cut_or_amplify_are_named():
    for link in (discrete(value_range=[0, 1]), analog(value_range=[0, 1])):
        with pytest.warns(UserWarning, match="outside value_range"):
            link.transmit(torch.zeros(link.num_users, link.bits_per_block), [2.0] * link.num_users)
    draw = analog().draw(torch.zeros(1000))
    for factor in (0.01, 10):
        with pytest.warns(UserWarning, match="use send"):
            analog().transceive(draw._replace(values=factor * draw.values))


class Tilted(Channel):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.8))

    def draw(self, shape, generator, split):
        return self.gain * normal(shape, self.like, generator=generator)


@pytest.mark.parametrize("make", [discrete, analog])
@pytest.mark.parametrize("chunk", [2**19, 2**9])
def test_gradients_reach_the_values_the_channel_and_every_setting(make, chunk, monkeypatch):
    monkeypatch.setitem(torchicc.execution._CHUNK, "cpu", chunk)
    link = make(channel=Tilted())
    values = torch.randn(link.num_users, 8, requires_grad=True)
    out = link.send(torch.ones(link.num_users, 30), values, -6.0)
    (out.function.square().sum() + out.llr.sigmoid().sum()).backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in (values, *link.parameters()))


def test_the_analog_gradient_is_exact_and_the_discrete_one_straight_through(monkeypatch):
    monkeypatch.setitem(torchicc.execution._CHUNK, "cpu", 2**5)
    link = AnalogLink(2, 3, 1, receiver=TwoStageReceiver(GaBP(qam(4), 2))).double()
    values = torch.randn(2, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda v: link.send(None, v, 5.0, generator=stream(0, "send")).function, values
    )
    ICCLink(function="mean").send(None, values, 5.0).function.sum().backward()
    assert (values.grad == 0.5).all()


def test_transmit_passes_a_gradient_along_the_computing_layer():
    values = torch.tensor([0.2 + 0.1j, -0.3j], requires_grad=True)
    x = discrete().transmit(torch.zeros(2, 10), values)
    assert torch.equal(x, discrete().transmit(torch.zeros(2, 10), values.detach()))
    x.real.sum().backward()
    assert (values.grad.real > 3 * values.grad.imag.abs()).all()


def test_a_pretrained_link_can_be_fine_tuned():
    link = torchicc.pretrained("dirty_paper")
    sum(loss.mean() for loss in link(link.draw(torch.zeros(16))).losses.values()).backward()
    assert link.transmitter.alpha.raw.grad.any()


def test_bytes_survive_every_uplink():
    texts = [b"over", b"air\xff"]
    assert to_bytes(discrete().send(to_bits(texts), None, 40.0).llr > 0) == texts
    assert to_bytes(MIMOLink(2, 8, 3).send(to_bits(texts), 40.0).llr > 0) == texts
    with pytest.raises(ValueError, match="equally long"):
        to_bits([b"a", b"bc"])


@torch.no_grad()
def test_the_papers_receiver_gives_llrs_that_a_decoder_can_use():
    link, code = ICCLink(), wifi_ldpc(648)
    words = code.encode(torch.randint(2, (2, 10, code.k)))
    llr = link.send(words, None, 6.0).llr
    decoded = code.decode(torch.stack((torch.zeros_like(llr), llr), -1))
    assert torch.equal(decoded.symbols, words)
    sure = (llr.abs() > 1) & (llr.abs() < 5)
    wrong, predicted = ((llr > 0) != words)[sure].sum(), (-llr.abs()).sigmoid()[sure].sum()
    assert wrong / predicted == pytest.approx(1, abs=0.2)


class Plain(torch.nn.Module):
    def __init__(self, order):
        super().__init__()
        self.inner = LMMSE(qam(order))

    def forward(self, y, h, noise_var):
        assert (y.ndim, h.ndim, noise_var.ndim) == (2, 3, 1) and len(y) == len(h) == len(noise_var)
        return self.inner(y, h, noise_var).llr


@pytest.mark.parametrize("bound", [False, True])
@torch.no_grad()
def test_a_plain_module_is_a_detector(bound):
    ours = MIMOLink(3, 4, 2, detector=LMMSE(qam(16)), known_interference=bound)
    mine = MIMOLink(3, 4, 2, detector=Plain(16), constellation=qam(16), known_interference=bound)
    draw = ours.draw(torch.full((200,), 10.0))
    assert torch.equal(mine(draw).metrics["ber"], ours(draw).metrics["ber"])
    with pytest.raises(ValueError, match=r"must return real LLRs .*\[400, 3, 2\]"):
        MIMOLink(3, 4, 2, detector=Plain(16))(draw._replace(data=draw.data % 4))


@torch.no_grad()
def test_a_plain_module_serves_the_analog_link_too():
    ours, mine = (AnalogLink(2, 4, receiver=TwoStageReceiver(d)) for d in (LMMSE(qam(4)), Plain(4)))
    draw = ours.draw(torch.full((50,), 5.0))
    torch.testing.assert_close(mine(draw).metrics, ours(draw).metrics, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MIMOLink(detector=GaBP), "detector must be a module that takes"),
        (lambda: MIMOLink(detector=torch.nn.Linear(2, 2)), r"takes \(y, h, noise_var\)"),
        (lambda: MIMOLink(detector=PaperReceiver()), "detector must be a Detector"),
        (lambda: MIMOLink(detector=GaBP()), "must have a constellation"),
        (lambda: MIMOLink(detector=EP(qam(4)), constellation=qam(16)), "differs"),
        (lambda: ICCLink(receiver=GaBP()), r"BlockReceiver\(detector\)"),
        (lambda: ICCLink(receiver=Rayleigh()), "receiver must be a module that takes"),
        (lambda: ICCLink(transmitter=qam(4)), "transmitter must be a Transmitter"),
        (lambda: ICCLink(transmitter=Superposition(), receiver=PaperReceiver()), "DirtyPaper"),
        (lambda: ICCLink(function=torch.sum), "function must be a name"),
        (lambda: ICCLink(function="average"), "one of sum, mean"),
        (lambda: ICCLink(value_range=[1e9, 1e9 + 3]), "too narrow"),
        (lambda: AnalogLink(receiver=BlockReceiver(EP())), "must be a TwoStageReceiver"),
        (lambda: AnalogLink(receiver=TwoStageReceiver(EP(qam(16)))), "order 16"),
        (lambda: AnalogLink(channel=Rayleigh), "got the class Rayleigh"),
        (lambda: ICCLink().transmit(torch.zeros(2, 9), [0, 0]), r"\[..., 2, 10\]"),
        (lambda: ICCLink().send(torch.zeros(3, 9), None, 0), "each of the 2 users"),
        (lambda: ICCLink().send(None, [1.0, math.inf], 0), "values must be finite"),
        (lambda: ICCLink().send(None, None, math.nan), "snr_db must be at least"),
        (lambda: ICCLink().receive(torch.ones(5, 5) + 0j, torch.ones(2, 5), 1), "per_slot"),
    ],
)
def test_a_wrong_stage_or_argument_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def ber(link, snr_db):
    point = simulate({"link": link}, [snr_db], min_errors=4000, progress=False)[0]
    return point.value


def test_bpsk_on_complex_and_real_channels_matches_the_closed_forms():
    snr = 10**0.3
    assert ber(MIMOLink(1, 1, constellation=qam(2), channel=AWGN()), 3) == pytest.approx(
        erfc(snr**0.5) / 2, rel=0.06
    )
    real = MIMOLink(1, 1, constellation=qam(2), channel=RealGaussian())
    assert ber(real, 3) == pytest.approx(math.atan(snr**-0.5) / math.pi, rel=0.05)
    h, y = torch.tensor([[0.5]]), torch.tensor([[0.3]])
    assert real.receive(y, h, 0.2).llr.abs().item() == pytest.approx(2 * 0.5 * 0.3 / 0.2, rel=1e-4)


def test_the_snr_counts_the_power_of_a_constellation_that_is_not_normalised():
    strong = Constellation(3 * qam(4).points, normalize=False)
    found = (
        ber(MIMOLink(2, 2, detector=LMMSE(c), estimate_error=0.1), 6) for c in (strong, qam(4))
    )
    assert next(found) == pytest.approx(next(found), rel=1e-3)


@pytest.mark.parametrize("order", [2, 8, 32])
@torch.no_grad()
def test_odd_orders_serve_the_icc_links(order):
    transmitter = Superposition(order, split=0.002)
    for link in (
        ICCLink(2, 24, transmitter=transmitter),
        AnalogLink(2, 24, transmitter=transmitter),
    ):
        metrics = link(link.draw(torch.full((20,), 60.0))).metrics
        assert not metrics["ber"].any() and metrics["mse"].max() < 1e-3


@torch.no_grad()
def test_rounding_serves_the_function_each_stream_and_every_user():
    values = torch.randn(2, 200)
    votes = discrete(function="majority_vote").send(None, values, math.inf).function
    assert torch.equal(votes, values.sign().sum(0).sign())
    bins, small = Histogram([0, 1, 2, 3, 4]), 2 * torch.rand(2, 200)
    found = discrete(function=bins, value_range=[0, 4]).send(None, small, math.inf).function
    torch.testing.assert_close(found, bins(small.T))
    unequal = torch.randn(2, 2**14) * torch.tensor([[0.01], [1]])
    levels, symbols = fit_levels(Streams(["sum"], [0, 0]), unequal.T, discrete().values)
    assert relative_mse(levels.gather(0, symbols), unequal.T) == pytest.approx(0.1902, rel=0.05)
    levels, symbols = fit_levels(Streams(["sum"] * 2, [0, 1]), unequal.T, discrete().values)
    assert relative_mse(levels.gather(0, symbols)[:, 0], unequal[0]) < 0.2  # Max, 1960


@pytest.mark.parametrize(("name", "ends"), [("soft_maximum", (0, 1)), ("mean", (20, 21))])
@torch.no_grad()
def test_values_in_the_links_range_fare_as_its_own_do(name, ends):
    link = analog(function=name, value_range=ends)
    draw = link.draw(torch.full((3000,), 15.0))
    found = link.send(None, draw.values.T, 15.0).function - link.function(draw.values)[:, 0]
    assert found.square().mean() / link(draw).metrics["mse"].mean() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("base", [ICCLink, AnalogLink])
@torch.no_grad()
def test_a_subclass_keeps_its_own_steps_and_attributes(base):
    class Inverted(base):
        def __init__(self):
            super().__init__(2, 8)
            self.rate, self.code, self.num_pilots, self.snr_axis = 0.5, "mine", 3, "my axis"

        def propagate(self, x, draw):
            return super().propagate(x, draw._replace(noise=0 * draw.noise))

        def transceive(self, draw):
            out = super().transceive(draw)
            return out._replace(llr=-out.llr) if base is ICCLink else (-out[0], out[1])

    link = Inverted()
    assert link(link.draw(torch.full((50,), 20.0))).metrics["ber"].mean() > 0.99


def test_the_estimate_of_real_gains_is_real_under_complex_signals():
    draw = MIMOLink(2, 3, channel=RealGaussian(), estimate_error=0.2).draw(torch.zeros(9))
    assert draw.propagation.noise.imag.all() and not draw.propagation.estimate.imag.any()
