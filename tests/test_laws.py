"""Five laws that every link and stage obeys, on links whose options are drawn at random.

A new stage joins by a line in `STAGES`, a new link by one in `LINKS`, and a link's new option by
one in `OPTIONS`. A seed draws links until each line, each of its options and each entry of
`TOGETHER` is in one of them. `LAW_SEEDS=20` runs 20 seeds, and `LAW_SEEDS=20:40` the next 20. A
failure prints the call that builds its link.
"""

import contextlib
import copy
import functools
import importlib
import inspect
import math
import os
import pkgutil
import random
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map_only

import torchicc
from torchicc import (
    aircomp,
    channels,
    coding,
    detection,
    hardware,
    lattices,
    links,
    modulation,
    stream,
)
from torchicc.links import compute_forward, digital_aircomp
from torchicc.links.conditioning import FEWEST_ENTRIES

pytestmark = pytest.mark.slow

SNR_DB = 10.0
LONG = FEWEST_ENTRIES + 6  # entries of a payload that `send` conditions
FLOOR = "this link's error floor"  # a warning about a long payload, and no refusal


class Call:
    """A class or a function with its arguments, some of which are calls too."""

    def __init__(self, maker, **arguments):
        self.maker = maker
        self.name = maker.__name__
        self.arguments = arguments

    def __repr__(self):
        return f"{self.name}({', '.join(f'{k}={v!r}' for k, v in self.arguments.items())})"

    def build(self):
        if self.maker in (detection.CovariancePrior, detection.MixturePrior):
            return copy.deepcopy(fitted(self))
        return self.build_unfitted()

    def build_unfitted(self):
        return self.maker(**tree_map_only(Call, Call.build, self.arguments))

    def having(self, **arguments):
        return Call(self.maker, **self.arguments | arguments)

    def without(self, option):
        return Call(self.maker, **{k: v for k, v in self.arguments.items() if k != option})

    def takes(self, option):
        return option in arguments_of(self.maker)

    def names(self):
        """All classes in it, and their options as `option`, `Class.option` and `option=count`."""
        names = {self.name}
        for option, value in self.arguments.items():
            names |= {option, f"{self.name}.{option}"}
            if isinstance(value, int):
                names.add(f"{option}={value}")
        parts = [part for part in tree_leaves(self.arguments) if isinstance(part, Call)]
        return names.union(*(part.names() for part in parts))

    def rewritten(self, rule):
        """With `rule` applied to each call in it, from the inside out."""
        arguments = tree_map_only(Call, lambda part: part.rewritten(rule), self.arguments)
        return rule(Call(self.maker, **arguments))


FITTED = {}


@torch.enable_grad()
def fitted(call):
    """The prior of this call, fitted once to a few vectors of a clustered channel."""
    if repr(call) not in FITTED:
        prior = call.build_unfitted()
        h = channels.Clustered()((160, prior.num_antennas, 1), generator=stream(0, "site"))
        prior.fit(h[..., 0])
        FITTED[repr(call)] = prior
    return FITTED[repr(call)]


class Line:
    """A stage, the `kind` of place that it fills, and the values to draw for its arguments.

    Each is a list to choose from, or a function of the `Scene`. Those in `always` are always given.
    """

    def __init__(self, kind, maker, always="", **options):
        self.kind = kind
        self.maker = maker
        self.always = always.split()
        self.options = options


def part(kind):
    return lambda scene: scene.stage(kind)


def per_user(*values):
    return lambda scene: [scene.choice(values) for _ in range(scene.users)]


def per_slot(*values):
    return lambda scene: [scene.choice(values) for _ in range(scene.slots)]


def users(scene):
    return scene.users


def antennas(scene):
    return scene.antennas


def slots(scene):
    return scene.slots


def order(scene):
    return scene.order


def points(scene):
    return scene.points


def functions(scene):
    return [Call(aircomp.Mean), Call(scene.choice([aircomp.Sum, aircomp.EuclideanNorm]))]


def small_code(q):
    checks = [[1, 1, 0, 1, 1, 0, 0, 0], [1, 0, 1, 1, 0, 1, 0, 0], [0, 1, 1, 1, 0, 0, 1, 0]]
    return Call(coding.LDPC, parity_check=[*checks, [1, 1, 1, 0, 0, 0, 0, 1]], q=q)


def detector(maker, **options):
    always = "constellation iterations"
    return Line("detector", maker, always, constellation=points, **options)


def precoder(maker, **options):
    return Line(
        "precoder", maker, "beamformer", beamformer=part("beamformer"), power=[0.5], **options
    )


ROLES = per_user("both", "data", "computing")
PASSES = {"iterations": [2, 3], "damping": [0.6], "variance_damping": [0.8], "belief_scale": [0.8]}
EDGES = {"variance_floor": [0.05], "front_end": ["qr"], **PASSES}
RECORD = {"always": "path", "path": ["gains.npy"], "normalize": ["matrix"], "test_fraction": [0.5]}

STAGES = [
    Line("channel", channels.AWGN),
    Line("channel", channels.Rayleigh),
    Line("channel", channels.RealGaussian),
    Line("channel", channels.Rician, k_factor=[5.0]),
    Line("channel", channels.Kronecker, receive=[0.3], transmit=[0.4]),
    Line("channel", channels.Clustered, clusters=[2], spread_deg=[10.0]),
    Line("channel", channels.PathLoss, loss_db=per_user(1, 3, 9), channel=part("channel")),
    Line("channel", channels.TimeVarying, correlation=[0.5, 0.95], channel=part("channel")),
    Line("channel", channels.Jakes, doppler=[0.002, 0.05], channel=part("channel")),
    Line("channel", channels.TappedDelayLine, delays=[[0, 0.02]], powers_db=[[0, -3]]),
    Line("channel", channels.Recorded, **RECORD),
    Line("channel", channels.RecordedSequence, **RECORD),
    Line("aligned", digital_aircomp.AlignedChannel, max_phase_deg=[20.0], dimension=[2]),
    Line(
        "aligned", digital_aircomp.AlignedChannel, fading=[Call(channels.Rician)], always="fading"
    ),
    Line("points", modulation.qam, order=[2, 4, 8, 16]),
    Line("points", modulation.psk, order=[8]),
    Line("points", modulation.Constellation, points=[[2, 1j, -1, -3j]], normalize=[False]),
    detector(detection.LMMSE),
    detector(detection.MaximumLikelihood),
    detector(detection.KBest, k=[3]),
    detector(detection.EP, iterations=[2, 3], damping=[0.6], variance_scale=[1.3]),
    detector(detection.AMP, **EDGES),
    detector(detection.GaBP, **EDGES),
    detector(detection.BilinearGaBP, channel_damping=[0.5], interference_scale=[1.2], **PASSES),
    Line("estimator", detection.LSEstimator),
    Line("estimator", detection.LMMSEEstimator, hold=[True], prior=part("prior")),
    Line(
        "estimator",
        detection.DataAidedEstimator,
        "rounds",
        rounds=[1, 2],
        error_scale=[1.3],
        prior=part("prior"),
    ),
    Line("prior", detection.IndependentPrior),
    Line("prior", detection.BeamspacePrior, diffuse=[0.3]),
    Line("prior", detection.CovariancePrior, num_antennas=antennas),
    Line(
        "prior",
        detection.MixturePrior,
        "components",
        num_antennas=antennas,
        components=[4],
        blend=[Call(detection.BeamspacePrior)],
    ),
    Line("pilots", links.Pilots, "boost", boost=[0.5, 2.0], groups=[2]),
    Line("code", coding.LDPC, **{k: [v] for k, v in small_code(2).arguments.items()}),
    Line(
        "turbo",
        links.Turbo,
        "turns decoder",
        turns=[1, 2],
        decoder=part("decoder"),
        decoder_weight=[0.7],
    ),
    Line("decoder", coding.BeliefPropagation, "iterations", iterations=[3], rule=["min_sum"]),
    Line(
        "transmitter",
        links.DirtyPaper,
        "order alpha",
        order=order,
        alpha=[0.9, 1.3],
        roles=ROLES,
        scale=[2.3],
        lattice=["hexagonal"],
        dither=[True],
        power=["nominal"],
        rotation=[0.3],
    ),
    Line(
        "transmitter",
        links.DirtyPaper,
        "order alpha rotation num_slots",
        order=order,
        alpha=per_slot(0.3, 0.9, 1.3),
        rotation=per_slot(0.3, 0.8, -1.1),
        num_slots=slots,
        roles=ROLES,
        dither=[True],
    ),
    Line(
        "transmitter",
        links.FreeTable,
        "start",
        start=part("transmitter"),
        num_slots=slots,
        rotation_deg=[45.0],
    ),
    Line(
        "transmitter",
        links.Superposition,
        "order split",
        order=order,
        split=[0.05, 0.3],
        roles=ROLES,
    ),
    Line("layers", links.Superposition, "order split", order=order, split=[0.05, 0.3], roles=ROLES),
    Line("layers", links.Superposition, "order split", order=order, split=per_user(0.02, 0.1, 0.4)),
    Line("receiver", links.PaperReceiver),
    Line("receiver", links.BlockReceiver, detector=part("detector")),
    Line("receiver", links.TwoStageReceiver, detector=part("detector"), combiner=part("combiner")),
    Line(
        "two stages", links.TwoStageReceiver, detector=part("detector"), combiner=part("combiner")
    ),
    Line("combiner", aircomp.ClosedFormCombiner),
    Line("combiner", aircomp.UnrolledCombiner, "iterations", iterations=[3], step=[0.9]),
    Line("beamformer", aircomp.Beamformer, "iterations", iterations=[3], starts=[2]),
    Line("precoder", aircomp.Unaligned, power=[0.5]),
    precoder(aircomp.FullPower),
    precoder(aircomp.UniformForcing),
    precoder(aircomp.OptimalPower),
    precoder(aircomp.TruncatedInversion, threshold=[0.3], criterion=["correlation"]),
    precoder(aircomp.JointMMSE, iterations=[2], momentum=[0.5]),
    Line("function", aircomp.Sum),
    Line("function", aircomp.Mean),
    Line("function", aircomp.Product),
    Line("function", aircomp.GeometricMean),
    Line("function", aircomp.EuclideanNorm),
    Line("function", aircomp.MajorityVote),
    Line("function", aircomp.SoftMaximum, sharpness=[2.0]),
    Line("function", aircomp.SoftMinimum, sharpness=[2.0]),
    Line("function", aircomp.WeightedSum, weights=per_user(-1.0, 0.5, 2.0)),
    Line("function", aircomp.Histogram, edges=[[0, 1, 2]]),
    Line("function", aircomp.Nomographic, "pre post", pre=[torch.sinh], post=[torch.asinh]),
    Line("function", aircomp.Stack, functions=functions),
    Line("function", aircomp.Streams, functions=functions, assignment=per_user(0, 1)),
    Line(
        "relay code",
        coding.SignalCode,
        "message_length",
        message_length=[4],
        taps=[[1]],
        dithered=[True],
        decoder=part("search"),
    ),
    Line(
        "relay code",
        compute_forward.LatticeCode,
        fine=[[[1]]],
        coarse=[[[3]]],
        blocks=[2],
        dithered=[True],
    ),
    Line("statistic", aircomp.Sum),
    Line("statistic", aircomp.Maximum),
    Line("statistic", aircomp.Minimum),
    Line("statistic", aircomp.Median),
    Line("statistic", aircomp.Quantile, q=[0.3]),
    Line("statistic", aircomp.TrimmedMean),
    Line("statistic", aircomp.Variance),
    Line("function code", aircomp.MapCode, "encoder", encoder=part("map"), decoder=part("reader")),
    Line("function code", aircomp.Repetition),
    Line("function code", aircomp.ModuloCode, scale=[0.9], lattice=[Call(lattices.A2)]),
    Line("reader", aircomp.PosteriorMean),
    Line("reader", aircomp.Inversion),
    Line("map", aircomp.NomographicMap),
    Line("map", aircomp.Exponentials, sharpness=[3.0]),
    Line("map", aircomp.Cosines, frequency=[0.7]),
    Line("map", aircomp.Parabola, curvature=[1.0]),
    Line("map", aircomp.TypeBased),
    Line("map", aircomp.Orthogonal),
    Line("map", aircomp.TimeDivision),
    Line("map", aircomp.Spiral, growth=[0.5]),
    Line("map", aircomp.Bumps, width=[0.8]),
    Line("map", aircomp.Steps, width=[0.8]),
    Line("map", aircomp.LearnedMap, per_user=[True]),
    Line("map", aircomp.MaxMin, "starts steps", starts=[1], steps=[5]),
    Line("map", aircomp.Annealed, "starts steps", starts=[2], steps=[3]),
    Line("source", aircomp.Levels, values=[[0, 1, 3]], probabilities=[[1, 2, 1]]),
    Line("amplifier", hardware.Rapp, back_off_db=[6.0], snr_counts=["saturation"]),
    Line("amplifier", hardware.IQImbalance, gain_db=[2.0]),
    Line("amplifier", hardware.PhaseNoise, linewidth=[0.01], shared=[True]),
    Line("amplifier", hardware.FrequencyOffset, "deviation", deviation=[0.01]),
    Line("amplifier", hardware.TimingOffset, "deviation", deviation=[0.01]),
    Line("converter", hardware.ADC, bits=[1, 3]),
    Line("converter", hardware.IQImbalance),
    Line("converter", hardware.PhaseNoise, linewidth=[0.01], shared=[True]),
    Line(
        "assumptions",
        links.Assumptions,
        "noise_offset_db",
        noise_offset_db=[3.0],
        radios=["bussgang", "ideal"],
    ),
    Line("search", coding.MAlgorithm, survivors=[1]),
    Line("search", coding.StackDecoder, effort=[2]),
    Line("lattice", lattices.Cubic, n=[3]),
    Line("lattice", lattices.A2),
    Line("lattice", lattices.D, n=[4]),
    Line("lattice", lattices.E8),
    Line("lattice", lattices.Lattice, generator=[[[2, 0.3], [0.1, 1]]]),
    Line("lattice", lattices.Scaled, lattice=part("lattice"), scale=[1.5]),
    Line("lattice", lattices.Product, factors=[[Call(lattices.A2), Call(lattices.Cubic, n=1)]]),
]

# Each link, and the options that it is always given, since their defaults are large.
SIZES = "num_users num_antennas num_slots"
LINKS = {
    links.MIMOLink: f"{SIZES} detector",
    links.ICCLink: f"{SIZES} transmitter receiver",
    links.AnalogLink: f"{SIZES} transmitter receiver",
    links.AirCompLink: f"{SIZES} precoder",
    links.CoherentVote: SIZES,
    links.NonCoherentVote: SIZES,
    links.DigitalAirComp: "num_users code digits",
    links.AnalogAirComp: "num_users values_per_block block_length",
    links.ComputeForwardLink: "num_users code",
    links.TimeSharingLink: "num_users code",
    links.MulticastLink: "p num_messages coarse trials",
}

# The values to draw for an option of every link that has it, or as `Link.option` for one link.
OPTIONS = {
    "num_users": users,
    "num_antennas": antennas,
    "num_slots": slots,
    "channel": part("channel"),
    "estimate_error": [0.03, 0.3],
    "max_phase_deg": [30.0],
    "detector": part("detector"),
    "constellation": points,
    "transmitter": part("transmitter"),
    "receiver": part("receiver"),
    "function": part("function"),
    "value_range": [[0.5, 2.0], [-1.0, 2.0]],
    "precoder": part("precoder"),
    "cancel_values": [True],
    "known_data": [True],
    "known_interference": [True],
    "known_channel": [True],
    "num_pilots": [4, 6],
    "pilots": part("pilots"),
    "estimator": part("estimator"),
    "code": part("code"),
    "turbo": part("turbo"),
    "transmit_chain": part("amplifier"),
    "receive_chain": part("converter"),
    "assumptions": part("assumptions"),
    "AirCompLink.function": part("statistic"),
    "function_code": part("function code"),
    "num_levels": [3],
    "source": part("source"),
    "peak_power": [0.8],
    "time_division": [True],
    "computing_slots": [3],
    "AnalogLink.transmitter": part("layers"),
    "AnalogLink.receiver": part("two stages"),
    "AnalogAirComp.channel": part("aligned"),
    "values_per_block": [2, 3],
    "block_length": [7, 12],
    "DigitalAirComp.channel": part("aligned"),
    "DigitalAirComp.code": [small_code(7)],
    "DigitalAirComp.p": [3],
    "digits": [2, 3],
    "coded": [False],
    "demodulator": ["wrapped", "paper"],
    "center": [True],
    "digit_scale": [1.5, "auto"],
    "decoder": part("decoder"),
    "stochastic": [True],
    "metric": ["mse"],
    "signatures": [False],
    "ComputeForwardLink.code": part("relay code"),
    "TimeSharingLink.code": [Call(coding.SignalCode, message_length=6, taps=[1])],
    "num_relays": [4],
    "offers": [2],
    "ideal": [True],
    "rank": ["complex"],
    "decision": ["nearest", "adaptive"],
    "select": [True],
    "p": [3, 5],
    "num_messages": [2],
    "message_length": [2],
    "coarse": part("lattice"),
    "side_information": [[1], [[[1, 1]], [[1, 0]]]],
    "gain_db": [3.0],
    "alpha": [0.8],
    "trials": [2],
    "power": ["peak"],
    "MulticastLink.receiver": [1],
    "MulticastLink.decoder": ["ml"],
}

# What has a way of its own through a link only in company. The words are those of `EXEMPT`.
TRUE_LIKELIHOOD = "ADC -assumptions -DataAidedEstimator -known_interference"
TOGETHER = [
    f"MIMOLink.receive_chain EP {TRUE_LIKELIHOOD}",
    f"MIMOLink.receive_chain MaximumLikelihood {TRUE_LIKELIHOOD}",
    f"ICCLink.receive_chain BlockReceiver.detector EP {TRUE_LIKELIHOOD}",
    "ICCLink DirtyPaper.num_slots -FreeTable -num_slots=1",
    "AirCompLink.function AirCompLink.function_code TimeDivision -num_users=1",
    "AnalogLink.function AnalogLink.function_code MapCode",
    "MIMOLink.num_pilots MIMOLink.estimator LMMSEEstimator.prior CovariancePrior num_antennas=4",
    "ICCLink.num_pilots ICCLink.estimator DataAidedEstimator.prior MixturePrior num_antennas=4",
    # These compute plain sums, and so condition a long payload and aggregate models.
    "AirCompLink -function -value_range",
    "AirCompLink.transmit_chain -function -value_range",
    "AnalogLink -function -value_range -roles",
    "ICCLink -function -value_range -roles",
]

# Options that take long, and so are drawn less often than the others' 0.4.
CHANCES = {"code": 0.15, "transmit_chain": 0.03, "receive_chain": 0.03, "assumptions": 0.03}

# Options that are dropped unless another one is there. That spares most of the refusals.
NEEDS = {
    "pilots": "num_pilots",
    "estimator": "num_pilots",
    "known_channel": "num_pilots",
    "turbo": "code",
    "computing_slots": "time_division",
    "function_code": "function",
    "source": "function",
    "num_levels": "function",
    "peak_power": "function",
}

# Public modules and links' options that no drawn link holds, and why.
EXCUSED = {
    "Accelerated Channel Detector Precoder Transmitter": "a base, drawn as its subclasses",
    "Bounded": "the setting of a stage, drawn with it",
    "FixedPoint LatticeModem": "DigitalAirComp builds its own",
    "MulticastCode MulticastReceiver ConstructionA NestedCode": "MulticastLink builds its own",
    "Demapper": "no link takes one; tests/modulation holds it against the closed form",
    "TDL UMi": "importing Sionna takes longer than all the laws",
    "Decoder FunctionCode Map": "a base, drawn as its subclasses",
    "Leech": "a block takes too long",
    "Continuous ComplexGaussian": "a decoder for continuous values takes seconds to set up",
    "DigitalAirComp.q": "the drawn code fixes it",
    "DigitalAirComp.trainable": "changes no number",
    "MulticastLink.search MulticastLink.matrix MulticastLink.seed": "only chooses the code",
}

# For each law, twin or option, the links that it does not bind, and why. A key lists `Call.names`
# that such a link has, and after a minus sign those that it lacks.
WEIGHS_SLOTS = "on a channel that may change, the combiner weights each slot by its reliability"
STILL = {
    "TwoStageReceiver -known_data": WEIGHS_SLOTS,
    "TwoStageReceiver cancel_values": WEIGHS_SLOTS,
    "TwoStageReceiver code": WEIGHS_SLOTS,
    "TwoStageReceiver num_pilots": WEIGHS_SLOTS,
    "UnrolledCombiner": "it then descends on another system with the same solution",
}
EXEMPT = {
    "no motion": STILL,
    "no echo": STILL,
    "unit weights": {"roles": "only those who compute have one", "AirCompLink": "has no function"},
    "one stream": {
        "roles": "some users are in none",
        "Streams": "it has its own",
        "function_code": "the metrics are named after the function",
        "AirCompLink": "takes none",
    },
    "scale": {"threshold": "a threshold is a gain"},
    "other units": {
        "threshold": "a threshold is a gain",
        "receive_chain": "the gain control is the link's",
    },
    "offsets": {
        "ICCLink": "it rounds the values about zero",
        "DigitalAirComp": "it rounds the values about zero",
        "AnalogAirComp": "it scales the values about zero, as DigitalAirComp does",
    },
    "function": {"num_users=1": "most functions of one value are that value"},
    "rank": {"num_users=1": "there is one equation"},
    "precoder": {
        "CoherentVote criterion": "that is its default",
        "AnalogLink Unaligned -Unaligned.power": "the users send as they do without one",
    },
    "transmit_chain": {
        "Rapp MIMOLink": "an amplifier only scales a constant envelope",
        "Rapp NonCoherentVote": "the same",
        "NonCoherentVote PhaseNoise.shared": "a common phase changes no energy",
    },
    "receive_chain": {
        "CoherentVote ADC num_antennas=1": "a converter keeps a sample's sign",
        "NonCoherentVote PhaseNoise": "a phase changes no energy",
    },
    "assumptions": {"CoherentVote": "a sign needs no noise level"},
    "signatures": {"coded": "there is no parity to sign"},
    "cancel_values": {
        "code": "always done",
        "num_pilots": "always done",
        "time_division": "no value shares a slot with data",
    },
    "num_levels": {"": "without them, the decoder takes seconds to set up"},
    "gradient": {
        "PaperReceiver": "passes no gradient",
        "MajorityVote": "straight-through",
        "ADC": "straight-through",
        "variance_floor": "takes the received power as a constant",
    },
    "gradient of the values": {
        "ICCLink": "straight-through",
        "DigitalAirComp": "straight-through",
        "AnalogAirComp": "straight-through",
        "Histogram": "straight-through",
        "num_levels": "straight-through",
        "CoherentVote": "passes no gradient",
        "NonCoherentVote": "passes no gradient",
    },
    "gradient of send": {
        "DigitalAirComp": "only the values get one",
        "MulticastLink": "delivers decisions",
    },
    "estimator": {
        "hold": "a constant channel is held anyway",
        "prior TimeVarying -correlation": "pilots tell nothing of independent slots",
    },
    "constellation": {"detector": "only confirms the detector's"},
    "known_interference": {"num_users=1": "there is none"},
    "offers": {"num_users=1": "there is one equation"},
    "select": {"num_users=1": "there is one assignment"},
    "channel": {
        "AlignedChannel -fading -max_phase_deg": "only a phase error mixes two dimensions",
        "TimeVarying num_slots=1 -num_pilots": "nothing changes within one slot",
        "Jakes num_slots=1 -num_pilots": "the same",
    },
}


def same_channel(channel):
    """Other ways to say `Rayleigh()`. They turn the same random numbers into the same gains."""

    def rule(call, scene):
        if call.maker in LINKS and call.takes("num_antennas") and is_rayleigh(call):
            return call.having(channel=channel)
        return call

    return rule


def is_rayleigh(call):
    return "channel" not in call.arguments or call.arguments["channel"].name == "Rayleigh"


def unit_weights(scene):
    return Call(aircomp.WeightedSum, weights=[1.0] * scene.users)


def explicit(option, value):
    """Spell out an option that was left at its default."""

    def rule(call, scene):
        if option in call.names() or not call.takes(option):
            return call
        return call.having(**{option: value(scene)})

    return rule


def one_stream(call, scene):
    if call.maker not in LINKS or "function" not in call.arguments:
        return call
    streams = {"functions": [call.arguments["function"]], "assignment": [0] * scene.users}
    return call.having(function=Call(aircomp.Streams, **streams))


def setting_for_each_user(call, scene):
    if call.name in ("DirtyPaper", "Superposition"):
        return call.having(num_users=scene.users)
    return call


def setting_for_each_slot(call, scene):
    if call.name == "DirtyPaper":
        return call.having(num_slots=scene.slots)
    return call


# Rules that rewrite a call into another one for the same model.
TWINS = {
    "no correlation": same_channel(Call(channels.Kronecker, receive=0.0)),
    "no loss": same_channel(Call(channels.PathLoss, loss_db=[0.0])),
    "no motion": same_channel(Call(channels.Jakes, doppler=0.0)),
    "no echo": same_channel(Call(channels.TappedDelayLine, delays=[0.0])),
    "everyone sends both": explicit("roles", lambda scene: ["both"] * scene.users),
    "unit weights": explicit("function", unit_weights),
    "one stream": one_stream,
    "a setting for each user": setting_for_each_user,
    "a setting for each slot": setting_for_each_slot,
}

# Options that hand the receiver some of the truth, and the metric of which each gives a bound.
GENIES = {"known_data": "mse", "known_channel": "ber", "known_interference": "ber"}

# The methods through which both `forward` and `send` must go, in each link that has them.
METHODS = ["transmit", "propagate", "receive", "relay", "transceive"]


# Drawing a link.


@functools.cache
def arguments_of(maker):
    return inspect.signature(maker).parameters


def values_of(link, option):
    return OPTIONS.get(f"{link.__name__}.{option}", OPTIONS.get(option))


def has_map(link, arguments):
    if "function_code" in arguments:
        return arguments["function_code"].maker is aircomp.MapCode
    return link is links.AirCompLink and "function" in arguments


class Scene(random.Random):
    """The dice for one link, and the sizes on which its stages must agree."""

    def start(self, wanted, lacking):
        self.wanted = wanted
        self.lacking = lacking
        self.users = self.choice([1, 2, 2, 3, 3])
        self.antennas = self.choice([1, 2, 4, 4])
        self.slots = self.choice([1, 2, 4, 4, 8, 8, 24])

    def link(self):
        named = [link for link in LINKS if link.__name__ in self.wanted]
        link = self.choice(named or list(LINKS))
        if link is links.ICCLink:  # its tables are large
            self.slots = min(self.slots, 4)
        has_small_tables = link is links.AnalogLink or self.users == 1
        self.order = self.choice([4, 4, 16]) if has_small_tables and self.slots < 24 else 4
        self.points = Call(modulation.qam, order=self.order)
        if link is links.MIMOLink:
            self.points = self.stage("points")
        options = {name: values_of(link, name) for name in arguments_of(link)}
        return self.call(link, LINKS[link].split(), options)

    def stage(self, kind):
        lines = [line for line in STAGES if line.kind == kind]
        named = [line for line in lines if line.maker.__name__ in self.wanted]
        line = self.choice(named if named and self.random() < 0.7 else lines)
        return self.call(line.maker, line.always, line.options)

    def call(self, maker, always, options):
        arguments = {}
        for name, values in options.items():
            is_needed = name in always or arguments_of(maker)[name].default is inspect._empty
            is_wanted = f"{maker.__name__}.{name}" in self.wanted
            chance = 0.9 if f"{maker.__name__}.{name}" in self.lacking else CHANCES.get(name, 0.4)
            if values is not None and (is_needed or is_wanted or self.random() < chance):
                arguments[name] = values(self) if callable(values) else self.choice(values)
        if maker in LINKS:
            for name, needed in NEEDS.items():
                if needed not in arguments:
                    arguments.pop(name, None)
            if "turbo" in options and "code" in arguments:  # the default one takes long
                arguments["turbo"] = self.stage("turbo")
            if has_map(maker, arguments):
                arguments["num_levels"] = None if "source" in arguments else 3  # as do more
        return Call(maker, **arguments)


class Refused(Exception):
    """The library said that it will not do this, by an error or a warning of its own."""


def or_refusal(function, *arguments):
    """The result, or `Refused`. An error that is not ours is a failure."""
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            return function(*arguments)
    except (ValueError, TypeError, UserWarning) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        is_ours = Path(frame.filename).is_relative_to(Path(torchicc.__file__).parent)
        if is_ours and frame.line.startswith(("raise", "warnings.warn")):
            raise Refused(str(error)) from error
        raise


def built(call):
    return torchicc.configure(call.build().double().eval(), backend="tensor")


def matches(key, names):
    """Whether `names` has each word of `key`, and lacks each that follows a minus sign."""

    def holds(word):
        return word[1:] not in names if word.startswith("-") else word in names

    return all(map(holds, key.split()))


def exempt(law, call):
    names = call.names()
    return any(matches(key, names) for key in EXEMPT.get(law, ()))


class Drawn(NamedTuple):
    call: Call
    scene: Scene
    results: dict  # at `SNR_DB`


@torch.no_grad()
def draw_link(entry, seed, lacking):
    """A link that holds this entry of a table, and is not refused. It favours what is `lacking`."""
    scene = Scene(f"{entry} {seed}")
    reason = "no link has a place for it"
    wanted = {*entry.split(), *(word.partition(".")[0] for word in entry.split())}
    for _ in range(50000):
        scene.start(wanted, lacking)
        call = scene.link()
        if not matches(entry, call.names()):
            continue
        try:
            return Drawn(call, scene, or_refusal(results, call, SNR_DB))
        except Refused as refusal:
            reason = refusal
        except Exception as error:
            raise AssertionError(f"{call} fails with {error!r}") from error
    raise AssertionError(f"{entry} could not be drawn: {reason}")


def sample(seed):
    drawn = sample_or_failure(seed)
    if isinstance(drawn, AssertionError):
        raise drawn
    return drawn


@functools.cache
def sample_or_failure(seed):
    """A failure is kept too, or each test would draw the links up to it again."""
    try:
        return draw_sample(seed)
    except AssertionError as failure:
        return failure


def draw_sample(seed):
    """Links that hold every stage, and every option of every stage and link, between them."""
    settings = [f"{line.maker.__name__}.{name}" for line in STAGES for name in line.options]
    stages = [line.maker.__name__ for line in STAGES]
    options = [f"{link.__name__}.{name}" for link in LINKS for name in optional(link)]
    chosen, held = [], []
    for entries in (TOGETHER, stages, settings, options):  # the first hold most of the later ones
        for entry in random.Random(seed).sample(entries, len(entries)):
            if not any(matches(entry, names) for names in held):
                chosen.append(draw_link(entry, seed, set(settings).difference(*held)))
                held.append(chosen[-1].call.names())
    return chosen


def optional(link):
    names = [name for name in arguments_of(link) if name not in LINKS[link].split()]
    return [name for name in names if values_of(link, name)]


def seeds():
    first, _, last = os.environ.get("LAW_SEEDS", "1").rpartition(":")
    return range(int(first or 0), int(last))


def law(check):
    """A test for each seed and class of link, which checks each such link of the sample."""

    @pytest.mark.parametrize("kind", LINKS)
    @pytest.mark.parametrize("seed", seeds())
    def test(kind, seed):
        chosen = [drawn for drawn in sample(seed) if drawn.call.maker is kind]
        assert chosen
        for drawn in chosen:
            try:
                check(drawn, random.Random(f"{drawn.call} {seed}"))
            except Exception as error:
                raise AssertionError(f"{error!r} in\n{drawn.call}") from error

    return test


@pytest.fixture(scope="module", autouse=True)
def recorded_gains(tmp_path_factory):
    """A slowly changing channel of two users and four antennas, in the working folder."""
    h = channels.TimeVarying(correlation=0.9)((1, 400, 4, 2), generator=stream(0, "gains"))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("laws"))
        np.save("gains.npy", h[0].numpy())
        yield


# Running a link.


def outcome(link, snr_db, blocks):
    snr = torch.full((blocks,), float(snr_db), dtype=torch.float64)
    return link(link.draw(snr, generator=stream(0, "test")))


def payload(link, bits=24, entries=6):
    """Arguments for the link's `send`."""
    senders = getattr(link, "num_users", None) or link.code.num_messages
    bits = torch.randint(2, (senders, bits), generator=stream(0, "bits"))
    values = torch.rand(senders, entries, generator=stream(0, "values"), dtype=torch.float64)
    low, high = getattr(link, "value_range", None) or (-1, 1)
    everything = {"bits": bits, "data": bits, "values": low + (high - low) * values}
    return {name: x for name, x in everything.items() if name in arguments_of(type(link).send)}


def delivery(link, snr_db, arguments):
    out = link.send(**arguments, snr_db=snr_db, generator=stream(0, "send"))
    return {name: x for name, x in out._asdict().items() if isinstance(x, torch.Tensor)}


def updates(link):
    """A long row for each user, each with another mean."""
    rows = torch.randn(link.num_users, LONG, generator=stream(0, "updates"), dtype=torch.float64)
    return rows + torch.arange(link.num_users)[:, None]


def aggregated(link, snr_db, rows):
    """The weighted mean of models made of `rows`, or None if the link refuses them."""

    def mean():
        warnings.filterwarnings("ignore", FLOOR)
        models = [[row[:10] / 8, row[10:]] for row in rows]
        weights = list(range(1, len(rows) + 1))
        return torchicc.aggregate(link, models, snr_db, weights, generator=stream(0, "send"))

    with contextlib.suppress(Refused):
        return torch.cat(or_refusal(mean))


def exact_aggregate(rows):
    weights = torch.arange(1, len(rows) + 1).to(rows)
    mean = weights @ rows / weights.sum()
    return torch.cat([mean[:10] / 8, mean[10:]])


def results(link, snr_db, blocks=8):
    """All that a user sees of a link, or of the call that builds it."""
    if isinstance(link, Call):
        link = built(link)
    scored = outcome(link, snr_db, blocks)
    delivered = delivery(link, snr_db, payload(link))
    everything = {"forward": {**scored.metrics, **scored.losses}, "send": delivered}
    if "values" in arguments_of(type(link).send):
        everything["aggregate"] = aggregated(link, snr_db, updates(link))
    return everything


def assert_same(first, second, *context):
    def message(text):
        return "\n".join([text, *map(str, context)])

    torch.testing.assert_close(first, second, rtol=1e-4, atol=1e-5, msg=message)


def differ(first, second):
    try:
        assert_same(first, second)
    except AssertionError:
        return True
    return False


def exceeds(samples, limit):
    """Whether the mean is above `limit` by more than chance explains."""
    return samples.mean() - limit > 5 * samples.std() / math.sqrt(len(samples)) + 1e-9


def assert_same_curve(drawn, twin, snr_db):
    """Block by block, unless rounding can choose among beams that are equally good."""
    link = built(twin)
    measured = results(link, snr_db)
    has_beam = "Beamformer" in repr(link) and link.num_antennas > 1
    if not (has_beam and differ(measured, drawn.results)):
        assert_same(measured, drawn.results, twin)
        return
    expected = outcome(built(drawn.call), SNR_DB, 500).metrics
    for name, values in outcome(link, snr_db, 500).metrics.items():
        difference = values - expected[name]
        assert not exceeds(difference, 0) and not exceeds(-difference, 0), f"{name} of {twin}"


# The tables are whole.


def test_every_public_module_has_joined_or_is_excused():
    excused = set(" ".join(EXCUSED).split())
    joined = {line.maker for line in STAGES} | set(LINKS)
    missing = set()
    for info in pkgutil.walk_packages(torchicc.__path__, "torchicc."):
        if "kernels" in info.name or "experiments" in info.name:
            continue
        package = importlib.import_module(info.name)
        for name in getattr(package, "__all__", ()):
            item = getattr(package, name)
            is_module = inspect.isclass(item) and issubclass(item, torch.nn.Module)
            if is_module and item not in joined and name not in excused:
                missing.add(name)
    assert not missing, "add a line to STAGES, LINKS or EXCUSED"


def test_every_option_of_a_link_has_joined_or_is_excused():
    excused = set(" ".join(EXCUSED).split())
    pairs = [(link, name) for link in LINKS for name in arguments_of(link)]
    missing = {f"{link.__name__}.{name}" for link, name in pairs if not values_of(link, name)}
    assert missing <= excused, "add a line to OPTIONS or EXCUSED"


@pytest.mark.parametrize("seed", seeds())
def test_every_link_that_sums_has_aggregated_models(seed):
    kinds = {d.call.name for d in sample(seed) if d.results.get("aggregate") is not None}
    assert kinds == {"AirCompLink", "AnalogAirComp", "AnalogLink", "DigitalAirComp", "ICCLink"}


@pytest.mark.parametrize("seed", seeds())
@torch.no_grad()
def test_drawn_detectors_take_the_true_likelihood_of_a_converter(seed):
    for entry in (entry for entry in TOGETHER if TRUE_LIKELIHOOD in entry):
        drawn = next(d for d in sample(seed) if matches(entry, d.call.names()))
        linear = drawn.call.having(assumptions=Call(links.Assumptions, radios="bussgang"))
        assert differ(results(linear, SNR_DB), drawn.results), drawn.call


# 1. The same model, built in two ways, gives the same curve.


@law
@torch.no_grad()
def test_the_same_model_built_in_two_ways_gives_the_same_curve(drawn, dice):
    twin = drawn.call
    for name in dice.sample(list(TWINS), len(TWINS)):
        if not exempt(name, drawn.call):
            twin = twin.rewritten(functools.partial(TWINS[name], scene=drawn.scene))
    if repr(twin) != repr(drawn.call):
        assert_same_curve(drawn, twin, SNR_DB)


# 2. Scaling the input and the noise together changes no decision.


def attenuated(call, loss_db):
    """The link behind a further loss, or None if its channel has no gains."""
    if call.takes("gain_db"):
        return call.having(gain_db=call.arguments.get("gain_db", 0.0) - loss_db)
    channel = call.arguments.get("channel", Call(channels.Rayleigh))
    if values_of(call.maker, "channel") is OPTIONS["channel"]:
        return call.having(channel=Call(channels.PathLoss, loss_db=[loss_db], channel=channel))
    if "fading" not in channel.arguments:
        return None
    fading = Call(channels.PathLoss, loss_db=[loss_db], channel=channel.arguments["fading"])
    return call.having(channel=channel.having(fading=fading, power_limit_db=20.0 + loss_db))


@law
@torch.no_grad()
def test_a_loss_that_the_noise_shares_changes_nothing(drawn, dice):
    loss_db = dice.choice([-100.0, 120.0])
    twin = attenuated(drawn.call, loss_db)
    if twin is None or exempt("scale", twin):
        return
    counts_received_power = twin.maker is links.MIMOLink
    assert_same_curve(drawn, twin, SNR_DB if counts_received_power else SNR_DB + loss_db)


@law
@torch.no_grad()
def test_samples_in_other_units_give_the_same_decisions_or_the_link_says_so(drawn, dice):
    call = drawn.call
    if exempt("other units", call) or not {"h", "noise_var"} <= set(
        arguments_of(call.maker.receive)
    ):
        return
    link, unit = built(call), dice.choice([2.0**-24, 2.0**20])

    def receive(y, h, noise_var, *more, **options):
        h = None if h is None else unit * h
        return call.maker.receive(link, unit * y, h, unit**2 * noise_var, *more, **options)

    link.receive = receive
    try:
        scaled = or_refusal(results, link, SNR_DB)
    except Refused:
        return
    if "channel_nmse" in scaled["forward"]:  # the estimate is in the other units
        scaled["forward"]["channel_nmse"] = drawn.results["forward"]["channel_nmse"]
    assert_same(scaled, drawn.results, unit)


@pytest.mark.filterwarnings(f"ignore:{FLOOR}")
@law
@torch.no_grad()
def test_the_sum_of_a_long_payload_follows_its_units_and_its_offsets(drawn, dice):
    if drawn.results.get("aggregate") is None:
        return
    link, unit = built(drawn.call), dice.choice([2.0**-20, 2.0**20])
    rows = updates(link)
    offsets = 100 * torch.randn(len(rows), 1, generator=stream(0, "offsets"), dtype=rows.dtype)
    moved = unit * (rows + offsets)
    shift = exact_aggregate(offsets.expand_as(rows))
    assert_same(aggregated(link, SNR_DB, moved) / unit - shift, drawn.results["aggregate"])
    if exempt("offsets", drawn.call):
        return

    def total(values):
        return delivery(link, SNR_DB, payload(link) | {"values": values})["function"]

    shift = offsets.mean() if "Mean" in drawn.call.names() else offsets.sum()
    assert_same(total(moved) / unit - shift, total(rows))


# 3. A bound is never worse than guessing.


@law
@torch.no_grad()
def test_a_link_guesses_in_pure_noise_and_a_bound_is_never_worse(drawn, dice):
    link = built(drawn.call)
    bounded = [metric for genie, metric in GENIES.items() if genie in drawn.call.arguments]
    blocks = 300 if "known_data" in drawn.call.arguments or "Vote" in drawn.call.name else 24
    guess, noisy, clean = (outcome(link, snr_db, blocks).metrics for snr_db in (-90, 0, math.inf))
    for metrics in (guess, noisy, clean):
        assert all(values.isfinite().all() for values in metrics.values()), "not finite"
        assert "ber" not in metrics or not exceeds(metrics["ber"], 0.5), "worse than a coin"
    assert "ber" not in guess or not exceeds(-guess["ber"], -0.5), "better than a coin in noise"
    for metric in set(bounded) & set(guess):
        assert not exceeds(noisy[metric] - guess[metric], 0), f"{metric} is worse than a guess"
        assert not exceeds(clean[metric] - 1.05 * noisy[metric], 0), f"{metric} rises with the SNR"


# 4. Autograd agrees with finite differences, through `send` too.


def assert_slope(function, tensors, generator):
    """Along a random direction. If two steps disagree, they cross a decision, and tell nothing."""
    directions = [torch.randn(x.shape, generator=generator, dtype=x.dtype) for x in tensors]
    value = function()
    slope = 0.0
    if value.requires_grad:
        gradients = torch.autograd.grad(value, tensors, materialize_grads=True)
        slope = sum((g * d).sum().item() for g, d in zip(gradients, directions, strict=True))
    origins = [x.detach().clone() for x in tensors]

    def moved(step):
        for x, origin, direction in zip(tensors, origins, directions, strict=True):
            x.data = origin + step * direction
        return function().item()

    def measured(step):
        return (moved(step) - moved(-step)) / (2 * step)

    coarse = measured(1e-6)
    if coarse == pytest.approx(slope, rel=2e-3, abs=1e-5):
        return
    is_smooth = coarse == pytest.approx(measured(1e-7), rel=1e-3)
    assert math.isfinite(slope), f"the gradient of the {function.__name__} is {slope}"
    assert not is_smooth, f"the {function.__name__} has the slope {coarse}, but autograd {slope}"


@pytest.mark.filterwarnings(f"ignore:{FLOOR}")
@law
def test_autograd_agrees_with_finite_differences(drawn, dice):
    call, generator = drawn.call, stream(dice.randrange(2**31), "direction")
    if exempt("gradient", call):
        return
    link = built(call).train()
    settings = [p for p in link.parameters() if p.requires_grad]
    for setting in settings:  # off the ties and bounds at which defaults lie
        setting.data += 0.02 * torch.rand(setting.shape, generator=generator)
    is_quick = not {"ICCLink", "code", "num_pilots", "num_levels"} & call.names()
    arguments = payload(link, entries=dice.choice([6, LONG]) if is_quick else 6)

    def loss():
        return sum(values.mean() for values in outcome(link, SNR_DB, 4).losses.values())

    def delivered_result():
        out = delivery(link, SNR_DB, arguments)
        soft = [out[name] for name in ("llr", "function") if name in out]
        return sum((x / 5).real.tanh().sum() for x in soft)

    if settings and {"data", "function"} & set(drawn.results["forward"]):
        assert_slope(loss, settings, generator)
    if exempt("gradient of send", call):
        settings = []
    if "values" in arguments and not exempt("gradient of the values", call):
        settings.append(arguments["values"].requires_grad_())
    if settings:
        assert_slope(delivered_result, settings, generator)
    if drawn.results.get("aggregate") is not None and not exempt("gradient of the values", call):
        rows = updates(link).requires_grad_()

        def aggregated_mean():
            return aggregated(link, SNR_DB, rows).tanh().sum()

        assert_slope(aggregated_mean, [rows], generator)


# 5. What a user passes or overrides either takes effect or is refused.


def has_effect(drawn, option):
    plain = built(drawn.call.without(option))
    value = drawn.call.arguments[option]
    if isinstance(value, Call) and repr(value.build()) in map(repr, plain.modules()):
        return True  # it is the default
    if differ(results(plain, SNR_DB), drawn.results):
        return True
    link = built(drawn.call)  # a rare decision may be all that changes
    for snr_db in (0.0, 20.0, -8.0, 8.0):
        many = results(link, snr_db, 400)
        if differ(many, results(plain, snr_db, 400)):
            return True
    return "throughput" in many["forward"] and many["forward"]["throughput"].std() == 0


@pytest.mark.parametrize("kind", LINKS)
@pytest.mark.parametrize("seed", seeds())
@torch.no_grad()
def test_an_option_takes_effect_or_is_refused(kind, seed):
    for option in optional(kind):
        holders = [d for d in sample(seed) if f"{kind.__name__}.{option}" in d.call.names()]
        holders = [drawn for drawn in holders if not exempt(option, drawn.call)]
        if not holders:
            continue
        drawn = random.Random(f"{option} {seed}").choice(holders)
        with contextlib.suppress(Refused):
            assert or_refusal(has_effect, drawn, option), f"{option} is idle in {drawn.call}"


@pytest.mark.parametrize("kind", LINKS)
@pytest.mark.parametrize("seed", seeds())
@torch.no_grad()
def test_an_override_takes_effect_or_is_refused(kind, seed):
    calls = [drawn.call for drawn in sample(seed) if drawn.call.maker is kind]
    call = min(calls, key=lambda call: "num_pilots" in call.arguments)  # those refuse the most
    call = call.without("ideal").without("rank")  # an ideal relay does not use what it hears
    link = built(call.without("estimate_error").without("channel"))  # so that blocks arrive
    arguments = payload(link, bits=400, entries=60)
    ways = {
        "forward": lambda: outcome(link, 40.0, 32).metrics,
        "send": lambda: delivery(link, 40.0, arguments),
    }
    expected = {name: way() for name, way in ways.items()}
    for method in METHODS:
        if not hasattr(kind, method):
            continue
        setattr(link, method, mixed_up(getattr(link, method)))
        for name, way in ways.items():
            with contextlib.suppress(Refused):
                assert differ(or_refusal(way), expected[name]), f"{name} skips {method} in {call}"
        delattr(link, method)


def mixed_up(method):
    """The method, but each block gets the result of the one before it."""

    def override(*arguments, **options):
        return tree_map_only(torch.Tensor, lambda x: x.roll(1, 0), method(*arguments, **options))

    return override
