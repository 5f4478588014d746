"""`forward` and `send` of every uplink go through its public `transmit` and `receive`."""

import functools
import inspect
import traceback
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from torchicc import aircomp, channels, configure, links, stream
from torchicc.coding import LDPC
from torchicc.detection import EP, DataAidedEstimator, GaBP
from torchicc.links import (
    AirCompLink,
    AnalogLink,
    BlockReceiver,
    CoherentVote,
    ICCLink,
    MIMOLink,
    NonCoherentVote,
    Received,
)
from torchicc.modulation import qam
from torchicc.simulation import simulate

HAMMING = [[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]]


def framed():
    return {"num_pilots": 4, "estimator": DataAidedEstimator(1), "code": LDPC(HAMMING)}


LINKS = {
    "icc": (ICCLink, lambda: {"receiver": BlockReceiver(EP())}),
    "icc, paper": (ICCLink, dict),
    "icc, framed": (ICCLink, lambda: framed() | {"receiver": BlockReceiver(EP())}),
    "analog": (AnalogLink, dict),
    "analog, precoded": (AnalogLink, lambda: {"precoder": aircomp.JointMMSE()}),
    "analog, framed": (AnalogLink, framed),
    "mimo": (MIMOLink, dict),
    "mimo, bound": (MIMOLink, lambda: {"known_interference": True}),
    "mimo, framed": (MIMOLink, framed),
    "sum": (AirCompLink, dict),
    "coherent vote": (CoherentVote, dict),
    "non-coherent vote": (NonCoherentVote, dict),
}
BITS = torch.randint(2, (3, 200), generator=stream(0, "bits"))
VALUES = torch.randn(3, 1, generator=stream(0, "values")).sign() * torch.linspace(0.5, 1, 40)


def build(name, **methods):
    kind, options = LINKS[name]
    return type("Own", (kind,), methods)(3, 16, 14, **options())


def errors(link):
    """The metrics of `forward`, and the errors in what `send` delivers."""
    outcome = link(link.draw(torch.full((32,), 30.0), generator=stream(0, "test")))
    found = {name: values.mean().item() for name, values in outcome.metrics.items()}
    found.pop("channel_nmse", None)
    payload = [BITS] if link.carries_bits else []
    if not isinstance(link, MIMOLink):
        payload.append(VALUES)
    out = link.send(*payload, 30.0, generator=stream(0, "send"))
    if link.carries_bits:
        found["sent bits"] = ((out.llr > 0) != BITS).float().mean().item()
    if not isinstance(link, MIMOLink):
        found["sent values"] = (out.function.sign() != VALUES.sum(0).sign()).float().mean().item()
    return found


def negated(out):
    return out._replace(llr=-out.llr, function=-out.function) if isinstance(out, Received) else -out


def scrambled(x):
    """The signals of the next block, in which nothing of this block's is left."""
    return x.roll(1, 0) * torch.randn(x.shape, generator=stream(0, "scramble")).sign()


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
@pytest.mark.filterwarnings("ignore:the pilots arrive")
@pytest.mark.parametrize("change", ["signal", "samples", "result"])
def test_an_override_takes_effect_in_forward_and_in_send(name, change):
    kind = LINKS[name][0]
    methods = {
        "signal": {"transmit": lambda *a, **k: scrambled(kind.transmit(*a, **k)).roll(1, -1)},
        "samples": {"receive": lambda self, y, *a, **k: kind.receive(self, 0 * y, *a, **k)},
        "result": {"receive": lambda *a, **k: negated(kind.receive(*a, **k))},
    }
    clean, changed = errors(build(name)), errors(build(name, **methods[change]))
    if change == "samples" and kind in (ICCLink, AnalogLink):  # zeros can have the right sign
        del clean["sent values"]
    for metric, value in clean.items():
        assert value < 0.15 and changed[metric] > max(0.2, 3 * value), metric


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
def test_an_override_with_the_released_signature_that_changes_nothing_changes_nothing(name):
    kind = LINKS[name][0]

    def passing(method):
        def call(*arguments, **options):
            inspect.signature(method).bind(*arguments, **options)
            return method(*arguments, **options)

        return call

    own = build(name, transmit=passing(kind.transmit), receive=passing(kind.receive))
    assert errors(own) == errors(build(name))


def test_the_symbol_error_rate_follows_llrs_that_are_overwritten_in_place():
    def receive(*arguments, **options):
        out = MIMOLink.receive(*arguments, **options)
        out.llr.detach().neg_()
        return out

    with torch.no_grad():
        assert errors(build("mimo", receive=receive))["ser"] == 1


def test_repeats_of_a_value_are_averaged_before_a_nonlinear_function():
    link = AnalogLink(3, 4, function="product", value_range=(0.1, 10), known_data=True)
    products, receive = [], link.receive

    def recording(*arguments, **options):
        out = receive(*arguments, **options)
        products.append(out.function)
        return out

    link.receive = recording
    bits, values = torch.zeros(3, 8 * 100), torch.tensor([[0.5], [2.0], [3.0]])
    out = link.send(bits, values, 10.0, generator=stream(0, "send"))
    assert products[0].shape == (100, 1)
    torch.testing.assert_close(out.function, products[0].log().mean(0).exp())
    assert products[0].mean() > 1.01 * out.function


def test_a_table_that_an_override_overwrites_is_not_shared():
    class Shifted(links.DirtyPaper):
        def unscaled(self, dither):
            return super().unscaled(dither).add_(1)

    link = ICCLink(transmitter=Shifted(trainable=False), receiver=BlockReceiver(EP()))
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert not link(link.draw(torch.full((64,), 50.0))).metrics["ber"].any()


def test_an_override_may_checkpoint_our_receiver():
    class Frugal(ICCLink):
        def receive(self, *arguments, **options):
            return checkpoint(super().receive, *arguments, use_reentrant=False, **options)

    gradients = []
    for kind in (ICCLink, Frugal):
        link = kind(transmitter=links.DirtyPaper(alpha=1.4), receiver=BlockReceiver(EP()))
        loss = link(link.draw(torch.zeros(8), generator=stream(0, "test"))).losses["data"].sum()
        gradients.append(torch.autograd.grad(loss, list(link.transmitter.parameters())))
    torch.testing.assert_close(*gradients)


def test_the_way_to_the_detector_is_short_and_typed():
    link, frames = AnalogLink(), []
    link.receiver.detector.register_forward_pre_hook(
        lambda *_: frames.extend(frame for frame, _ in traceback.walk_stack(None))
    )
    link(link.draw(torch.zeros(2)))
    folder = Path(links.__file__).parent
    codes = [f.f_code for f in frames if Path(f.f_code.co_filename).is_relative_to(folder)]
    assert 3 <= len(codes) <= 7
    for code in codes:
        assert "Any" not in inspect.getsource(code).partition(":\n")[0], code.co_name


class HostReads(TorchDispatchMode):
    """Counts the operations that would make a GPU wait for the host."""

    OPERATIONS = "_local_scalar_dense nonzero equal allclose masked_select _linalg_check_errors"

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        name = operation.overloadpacket.__name__
        masked = name.startswith("index") and isinstance(arguments[1], list)
        masked = masked and any(getattr(i, "dtype", None) == torch.bool for i in arguments[1])
        self.count += masked or name in self.OPERATIONS.split()
        return operation(*arguments, **(options or {}))


class HostCopies(TorchFunctionMode):
    """Counts the copies to the host that no dispatch mode sees on the CPU."""

    count = 0

    def __torch_function__(self, function, types, arguments=(), options=None):
        self.count += getattr(function, "__name__", "") in ("tolist", "cpu")
        return function(*arguments, **(options or {}))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        ICCLink,
        lambda: ICCLink(receiver=BlockReceiver(GaBP(front_end="qr", variance_floor=0.01))),
        AnalogLink,
        lambda: AnalogLink(precoder=aircomp.JointMMSE(), function="product", value_range=(1, 2)),
        lambda: MIMOLink(4, 4),
        AirCompLink,
    ],
)
def test_a_step_reads_at_most_two_values_back_to_the_host(make):
    link = configure(make(), backend="tensor")
    draw = link.draw(torch.zeros(8), generator=stream(0, "test"))
    with HostReads() as reads, HostCopies() as copies:
        loss = sum(values.mean() for values in link(draw).losses.values())
        if loss.requires_grad:
            loss.backward()
    assert 1 <= reads.count + copies.count <= 2


@pytest.mark.parametrize(
    ("link", "field", "value", "message"),
    [
        (AnalogLink(), "values", torch.nan, "values must be finite"),
        (AnalogLink(function="product", value_range=(1, 2)), "values", -1, "must be real and in"),
        (AirCompLink(), "values", torch.inf, "values must be finite"),
    ],
)
@pytest.mark.filterwarnings("ignore:some values lie outside", "ignore:the values are far")
def test_a_check_that_waits_still_refuses(link, field, value, message):
    draw = link.draw(torch.zeros(3))
    getattr(draw, field)[1] = value
    with pytest.raises(ValueError, match=message):
        link(draw)


def test_a_bad_argument_from_an_override_is_refused_by_name():
    def receive(self, y, h, noise_var, **options):
        return MIMOLink.receive(self, y, h, -noise_var, **options)

    with pytest.raises(ValueError, match="noise_var must be finite and at least 0"):
        errors(build("mimo", receive=receive))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in LINKS if "vote" not in name])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_losses_are_there_in_validation(name, mode):
    link = build(name)
    draw = link.draw(torch.zeros(4), generator=stream(0, "test"))
    expected = link(draw).losses
    with mode():
        torch.testing.assert_close(link.eval()(draw).losses, expected, atol=1e-4, rtol=1e-3)
    assert expected


def test_a_frozen_link_trains_a_channel_before_it():
    class Surface(channels.Channel):
        def __init__(self):
            super().__init__()
            self.phase = torch.nn.Parameter(torch.linspace(0, 1, 4))

        def draw(self, shape, generator, split):
            return torch.exp(1j * self.phase).view(2, 2).expand(shape)

    surface = Surface()
    link = MIMOLink(2, 2, detector=EP(qam(4))).eval().requires_grad_(False)
    draw = link.draw(torch.zeros(16), generator=stream(0, "test"))
    h = surface((16, 1, 2, 2))
    draw = draw._replace(propagation=draw.propagation._replace(h=h, estimate=h))
    link(draw).losses["data"].mean().backward()
    assert surface.phase.grad.abs().sum() > 0


def test_the_simulator_is_spared_the_losses():
    link, outcomes = MIMOLink(2, 2), []
    link.register_forward_hook(lambda *call: outcomes.append(call[-1]))
    simulate({"link": link}, [0], max_blocks=64, progress=False)
    assert outcomes and not any(outcome.losses for outcome in outcomes)


@pytest.mark.slow
def test_a_link_compiles_to_one_graph():
    link = MIMOLink(4, 4, detector=GaBP(qam(16), 1), known_interference=True)
    draw = link.draw(torch.zeros(64), generator=stream(0, "test"))
    compile_whole = functools.partial(torch.compile, backend="eager", fullgraph=True)
    torch.testing.assert_close(compile_whole(link)(draw).metrics, link(draw).metrics)
    torch.compiler.reset()
