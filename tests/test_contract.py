"""What every public module promises. A new one fails here until it has a case."""

import importlib
import inspect
import io
import pkgutil
import runpy
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchicc
from torchicc import aircomp, channels, coding, detection, lattices, links, modulation
from torchicc.links import compute_forward, digital_aircomp, multicast
from torchicc.parameters import Bounded

BATCH = (2, 3)


class Inputs(NamedTuple):
    """The same random inputs at any precision, on any device, whole or one batch entry alone."""

    dtype: torch.dtype = torch.float32
    device: str = "cpu"
    entry: tuple = ()

    def real(self, *shape):
        generator = torchicc.stream(0, str(shape))
        return torch.rand(*BATCH, *shape, generator=generator)[self.entry].to(
            self.device, self.dtype
        )

    def complex(self, *shape):
        return torch.view_as_complex(4 * self.real(*shape, 2) - 2)

    def index(self, high, *shape):
        return (high * self.real(*shape)).long()

    def seen(self):
        return links.Observation(self.complex(3, 4), self.complex(1, 3, 2), self.real())

    @property
    def generator(self):
        return torchicc.stream(0, "contract")


class Case(NamedTuple):
    make: object
    call: object
    batched: bool = True  # False for a source, whose batch is its argument
    meta: bool = True  # False where the values decide shapes or control flow


def receive(sender):
    return lambda m, x: m(x.seen(), sender().to(x.device, x.dtype), generator=x.generator)


def link(make, meta=True):
    def call(m, x):
        return m(m.draw(torch.full((4,), 6.0).to(x.device, x.dtype), generator=x.generator)).metrics

    return Case(make, call, batched=False, meta=meta)


def channel(make):
    return Case(make, lambda m, x: m((2, 3, 4, 2), generator=x.generator), batched=False)


def function(make):
    return Case(make, lambda m, x: m(0.5 + x.real(3)))


def lattice(make, meta=True):
    return Case(make, lambda m, x: m.mod(5 * x.real(m.generator.shape[-1])), meta=meta)


def nested(make):
    return Case(make, lambda m, x: m.encode(m.decode(3 * x.real(2))), meta=False)


def signal(decoder):
    code = coding.SignalCode(5, decoder=decoder())
    return Case(
        lambda: coding.SignalCode(5, decoder=decoder()),
        lambda m, x: m.encode(m.decode(x.complex(code.generator.shape[-1]), 0.1)[0]),
        meta=False,
    )


def tiny_ldpc():
    return coding.LDPC(torch.tensor([[1, 2, 1, 0], [1, 1, 0, 2]]), q=3)


def tiny_multicast():
    return multicast.MulticastCode(5, 2, coarse=lattices.Cubic(3), trials=2)


CASES = {
    "Bounded": Case(lambda: Bounded("a", 0.3, size=2), lambda m, x: m(), batched=False),
    "Constellation": Case(lambda: modulation.psk(8), lambda m, x: m(x.index(2, 3))),
    "Demapper": Case(
        lambda: modulation.Demapper(modulation.qam(16)), lambda m, x: m(x.complex(), 0.5)
    ),
    **{
        n: channel(getattr(channels, n))
        for n in ("AWGN", "Rayleigh", "RealGaussian", "Kronecker", "Rician", "TimeVarying")
    },
    "PathLoss": channel(lambda: channels.PathLoss([0, 3])),
    "Recorded": channel(lambda: channels.Recorded("h.npy")),
    **{
        name: Case(
            lambda name=name: getattr(detection, name)(modulation.qam(4)),
            lambda m, x: m(x.complex(3), x.complex(3, 2), 0.5 + x.real()),
        )
        for name in ("AMP", "EP", "GaBP", "LMMSE", "MaximumLikelihood")
    },
    **{
        name: Case(
            getattr(aircomp, name), lambda m, x: m(x.complex(3, 2), x.real(2), 0.5, x.complex(2, 1))
        )
        for name in ("ClosedFormCombiner", "UnrolledCombiner")
    },
    **{
        name: function(getattr(aircomp, name))
        for name in (
            "Sum",
            "Mean",
            "Product",
            "GeometricMean",
            "EuclideanNorm",
            "SoftMaximum",
            "SoftMinimum",
            "MajorityVote",
        )
    },
    "Nomographic": function(lambda: aircomp.Nomographic(torch.nn.PReLU(), torch.sin)),
    "WeightedSum": function(lambda: aircomp.WeightedSum([1, 2, 3])),
    "Histogram": function(lambda: aircomp.Histogram([0, 1, 2])),
    "Stack": function(lambda: aircomp.Stack([aircomp.Sum(), aircomp.Product()])),
    "Streams": function(lambda: aircomp.Streams([aircomp.Sum(), aircomp.Product()], [0, 1, 1])),
    "FixedPoint": Case(lambda: aircomp.FixedPoint(9), lambda m, x: m(x.real(3))),
    **{
        name: Case(getattr(links, name), lambda m, x: m(x.index(4, 2), x.index(4, 2, 3)))
        for name in ("DirtyPaper", "Superposition", "FreeTable")
    },
    "BlockReceiver": Case(lambda: links.BlockReceiver(detection.EP()), receive(links.DirtyPaper)),
    # Away from alpha = 1 there are no ties, whose breaking depends on the batch.
    "PaperReceiver": Case(links.PaperReceiver, receive(lambda: links.DirtyPaper(alpha=1.2))),
    "TwoStageReceiver": Case(
        lambda: links.TwoStageReceiver(detection.GaBP(modulation.qam(4))),
        receive(links.Superposition),
    ),
    "ICCLink": link(links.ICCLink),
    "AnalogLink": link(lambda: links.AnalogLink(2, 3)),
    "MIMOLink": link(lambda: links.MIMOLink(2, 3)),
    "Cubic": lattice(lambda: lattices.Cubic(3)),
    "A2": lattice(lattices.A2),
    "D": lattice(lambda: lattices.D(4)),
    "E8": lattice(lattices.E8),
    "Leech": lattice(lattices.Leech),
    "Lattice": lattice(
        lambda: lattices.Lattice(torch.tensor([[2, 0.3], [0.1, 1]]), trainable=True), meta=False
    ),
    "Scaled": lattice(lambda: lattices.Scaled(lattices.A2(), 1.5, trainable=True)),
    "lattices.Product": lattice(lambda: lattices.Product([lattices.A2(), lattices.Cubic(1)])),
    "NestedCode": nested(
        lambda: lattices.NestedCode(lattices.A2(), lattices.Scaled(lattices.A2(), 3))
    ),
    "ConstructionA": nested(
        lambda: lattices.ConstructionA(torch.tensor([[1, 2]]), 5, lattices.Cubic(2))
    ),
    "LDPC": Case(tiny_ldpc, lambda m, x: m.decode(x.real(4, 3)), meta=False),
    "BeliefPropagation": Case(
        coding.BeliefPropagation, lambda m, x: m(tiny_ldpc(), x.real(4, 3)), meta=False
    ),
    "SignalCode": Case(
        lambda: coding.SignalCode(5), lambda m, x: m.encode(x.index(9, 5)), meta=False
    ),
    "MAlgorithm": signal(coding.MAlgorithm),
    "StackDecoder": signal(coding.StackDecoder),
    "LatticeModem": Case(
        lambda: digital_aircomp.LatticeModem(2, 3, 2), lambda m, x: m(x.index(2, 4))
    ),
    "AlignedChannel": link(
        lambda: digital_aircomp.AnalogAirComp(
            channel=digital_aircomp.AlignedChannel(2, max_phase_deg=9, fading=channels.Rayleigh())
        )
    ),
    "AnalogAirComp": link(digital_aircomp.AnalogAirComp),
    "DigitalAirComp": link(lambda: digital_aircomp.DigitalAirComp(coded=False), meta=False),
    "ComputeForwardLink": link(
        lambda: compute_forward.ComputeForwardLink(code=coding.SignalCode(5)), meta=False
    ),
    "LatticeCode": Case(
        lambda: compute_forward.LatticeCode([[1]], [[3]], blocks=2),
        lambda m, x: m.encode(x.index(9, 2)),
        meta=False,
    ),
    "MulticastCode": Case(tiny_multicast, lambda m, x: m.encode(x.index(5, 2, 1)), meta=False),
    "MulticastReceiver": Case(
        lambda: multicast.MulticastReceiver(tiny_multicast()),
        lambda m, x: m(x.real(3), 0.1),
        meta=False,
    ),
    "MulticastLink": link(
        lambda: multicast.MulticastLink(5, 2, coarse=lattices.Cubic(3), trials=2), meta=False
    ),
}
KIT = SimpleNamespace(Case=Case, Inputs=Inputs, link=link, channel=channel, function=function)
for topic in sorted(Path(__file__).with_name("contract").glob("*.py")):
    CASES |= runpy.run_path(str(topic))["cases"](KIT)
BASES = {"Accelerated", "Channel", "Detector", "Transmitter"}  # tested through their subclasses


def cases(*flags):
    kept = {n: c for n, c in CASES.items() if all(getattr(c, flag) for flag in flags)}
    return pytest.mark.parametrize("case", kept.values(), ids=kept)


@pytest.fixture(autouse=True)
def channel_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", np.exp(1j * np.arange(80).reshape(10, 4, 2)))


def run(case, module, inputs):
    found = [x for x in tree_leaves(case.call(module, inputs)) if isinstance(x, torch.Tensor)]
    assert found
    return found


def test_every_public_module_has_a_case():
    for info in pkgutil.walk_packages(torchicc.__path__, "torchicc."):
        if "kernels" not in info.name:
            package = importlib.import_module(info.name)
            for name in getattr(package, "__all__", ()):
                item = getattr(package, name)
                if inspect.isclass(item) and issubclass(item, torch.nn.Module):
                    assert name in CASES.keys() | BASES, f"{info.name}.{name}"


@cases("batched")
def test_a_batch_entry_does_not_depend_on_the_others(case):
    module = case.make().double()
    whole, alone = (run(case, module, Inputs(torch.float64, entry=e)) for e in ((), (1, 2)))
    torch.testing.assert_close([tensor[1, 2] for tensor in whole], alone)


@pytest.mark.slow
@cases()
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_precision_follows_to(case, dtype):
    for tensor in run(case, case.make().to(dtype), Inputs(dtype)):
        if tensor.is_floating_point() or tensor.is_complex():
            assert tensor.real.dtype == dtype and tensor.isfinite().all()


@pytest.mark.slow
@cases()
def test_the_state_dict_holds_everything_that_is_learned(case):
    trained, fresh, file = case.make(), case.make(), io.BytesIO()
    for parameter in trained.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    torch.save(trained.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    torch.testing.assert_close(
        run(case, fresh, Inputs()), run(case, trained, Inputs()), atol=0, rtol=0
    )


@pytest.mark.slow
@cases("meta")
def test_another_device_gives_the_same_shapes(case):
    there = run(case, case.make().to("meta"), Inputs(device="meta"))
    assert [(t.shape, t.dtype, t.is_meta) for t in there] == [
        (t.shape, t.dtype, True) for t in run(case, case.make(), Inputs())
    ]


@pytest.mark.slow
@cases()
def test_no_global_state_changes(case):
    def state():
        switches = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
        return torch.get_rng_state().tolist(), switches

    before = state()
    run(case, case.make(), Inputs())
    assert state() == before
