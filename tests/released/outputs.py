"""Seeded outputs of every link: `forward`, its gradients, `send`, and the `state_dict` keys.

Run it at a release's commit, and tests/test_released.py holds later code to the result:

    PYTHONPATH=. python tests/released/outputs.py tests/released/COMMIT.pt
"""

import sys

import torch

from torchicc import aircomp, channels, coding, detection, lattices, links, stream
from torchicc.links import compute_forward, digital_aircomp, multicast
from torchicc.links.aircomp import AirCompLink, CoherentVote, NonCoherentVote
from torchicc.modulation import qam

HAMMING = [[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]]
TERNARY = [[1, 2, 1, 0], [1, 1, 0, 2]]


def block(detector=None):
    return links.BlockReceiver(detector or detection.GaBP(iterations=3, front_end="qr"))


def two_stage(detector):
    return links.TwoStageReceiver(detector)


def coded():
    return {"num_slots": 7, "code": coding.LDPC(HAMMING)}


def aided():
    return {"num_pilots": 2, "estimator": detection.DataAidedEstimator(2)}


ICC = {
    "paper": lambda: {},
    "nominal": lambda: {"transmitter": links.DirtyPaper(power="nominal"), "estimate_error": 0.05},
    "block": lambda: {"transmitter": links.DirtyPaper(alpha=1.4), "receiver": block()},
    "dithered": lambda: {
        "transmitter": links.DirtyPaper(alpha=0.8, dither=True, lattice="hexagonal"),
        "receiver": block(),
    },
    "table": lambda: {"transmitter": links.FreeTable(num_users=2, num_slots=5, relabel=True)},
    "roles": lambda: {"transmitter": links.Superposition(split=0.2, roles=["both", "data"])},
    "product": lambda: {"function": "product", "value_range": (1, 2), "receiver": block()},
    "two stages": lambda: {
        "transmitter": links.Superposition(split=0.2),
        "receiver": two_stage(detection.EP(qam(4))),
    },
    "pilots": lambda: {"num_pilots": 3, "pilots": links.Pilots(boost=2), "receiver": block()},
    "known channel": lambda: {"num_pilots": 2, "known_channel": True, "receiver": block()},
    "tracking": lambda: {
        "num_pilots": 4,
        "pilots": links.Pilots(groups=2),
        "channel": channels.Jakes(doppler=0.01),
        "receiver": block(),
    },
    "bilinear": lambda: {"num_pilots": 2, "receiver": block(detection.BilinearGaBP(iterations=3))},
    "code": lambda: coded() | {"receiver": block()},
    "paper, code": coded,
    "pilots, code": lambda: coded() | aided() | {"receiver": block()},
}
ANALOG = {
    "plain": lambda: {},
    "product": lambda: {"function": "product", "value_range": (1, 2)},
    "roles": lambda: {"transmitter": links.Superposition(split=0.1, roles=["computing", "data"])},
    "known data": lambda: {"known_data": True},
    "cancelled": lambda: {"cancel_values": True},
    "varying": lambda: {"channel": channels.Jakes(doppler=0.05)},
    "precoder": lambda: {"precoder": aircomp.JointMMSE()},
    "pilots": lambda: {"num_pilots": 3},
    "pilots, known data": lambda: aided() | {"known_data": True},
    "bilinear": lambda: {"num_pilots": 2, "receiver": two_stage(detection.BilinearGaBP(qam(4), 3))},
    "code": coded,
    "precoder, code": lambda: coded() | {"precoder": aircomp.JointMMSE()},
    "pilots, code": lambda: coded() | aided(),
}
MIMO = {
    "plain": lambda: {},
    "16-QAM": lambda: {"detector": detection.EP(qam(16)), "estimate_error": 0.05},
    "bound": lambda: {"known_interference": True, "num_slots": 2},
    "pilots": lambda: {"num_pilots": 2, "num_slots": 3},
    "bilinear": lambda: {
        "num_pilots": 2,
        "num_slots": 3,
        "detector": detection.BilinearGaBP(qam(4), 3),
    },
    "code": coded,
    "bound, code": lambda: coded() | {"known_interference": True},
    "pilots, code": lambda: coded() | aided(),
}


def bits(rows, count=23):
    return torch.randint(2, (rows, count), generator=stream(1, "bits"))


def reals(rows, low=1.0, high=2.0):
    unit = torch.rand(rows, 2, 3, generator=stream(1, "values"), dtype=torch.float64)
    return low + (high - low) * unit


def fading():
    return digital_aircomp.AlignedChannel(2, max_phase_deg=9, fading=channels.Rayleigh())


def digital(**options):
    return digital_aircomp.DigitalAirComp(code=coding.LDPC(TERNARY, q=3), digits=2, **options)


def cases():
    """For each name, a function that builds the link, and what `send` takes before the SNR."""
    found = {}
    for name, options in ICC.items():
        found[f"ICCLink: {name}"] = (lambda o=options: links.ICCLink(**o()), (bits(2), reals(2)))
    for name, options in ANALOG.items():
        build = lambda o=options: links.AnalogLink(2, 4, **o())  # noqa: E731
        found[f"AnalogLink: {name}"] = (build, (bits(2), reals(2)))
    for name, options in MIMO.items():
        found[f"MIMOLink: {name}"] = (lambda o=options: links.MIMOLink(2, 4, **o()), (bits(2),))
    signed, integers = (reals(3, -1, 1),), (bits(2, 5) + bits(2, 5),)
    short = {"code": coding.SignalCode(10)}
    return found | {
        "AirCompLink": (lambda: AirCompLink(3, 1, 2), signed),
        "AirCompLink: errors": (
            lambda: AirCompLink(
                3, 2, precoder=aircomp.JointMMSE(), estimate_error=0.1, max_phase_deg=9
            ),
            signed,
        ),
        "CoherentVote": (lambda: CoherentVote(3, 1, 4), signed),
        "NonCoherentVote": (lambda: NonCoherentVote(3, 2, 4), signed),
        "AnalogAirComp": (
            lambda: digital_aircomp.AnalogAirComp(3, values_per_block=3, block_length=7),
            signed,
        ),
        "AnalogAirComp: fading": (
            lambda: digital_aircomp.AnalogAirComp(
                3, values_per_block=2, block_length=8, channel=fading()
            ),
            signed,
        ),
        "DigitalAirComp": (digital, integers),
        "DigitalAirComp: uncoded": (lambda: digital(coded=False), integers),
        "DigitalAirComp: own scale": (lambda: digital(digit_scale="auto"), integers),
        "DigitalAirComp: reals": (
            lambda: digital(metric="mse", stochastic=True, channel=fading()),
            (reals(2, -3, 3),),
        ),
        "ComputeForwardLink": (lambda: compute_forward.ComputeForwardLink(**short), (bits(2),)),
        "ComputeForwardLink: offers": (
            lambda: compute_forward.ComputeForwardLink(2, 3, offers=2, **short),
            (bits(2),),
        ),
        "TimeSharingLink": (lambda: compute_forward.TimeSharingLink(**short), (bits(2),)),
        "MulticastLink": (
            lambda: multicast.MulticastLink(5, 2, coarse=lattices.Cubic(3), trials=2, alpha=0.9),
            (bits(2),),
        ),
    }


def outputs(build, payload):
    """What a link gives at fixed seeds, in double precision."""
    link = build().double()
    outcome = link(link.draw(torch.linspace(0, 21, 8), generator=stream(0, "test")))
    found = {"keys": list(link.state_dict()), "miss": outcome.miss}
    found["metrics"] = {name: values.detach() for name, values in outcome.metrics.items()}
    found["losses"] = {name: values.detach() for name, values in outcome.losses.items()}
    loss = sum(values.mean() for values in outcome.losses.values())
    if getattr(loss, "requires_grad", False):
        loss.backward()
    found["gradients"] = {
        name: weights.grad for name, weights in link.named_parameters() if weights.grad is not None
    }
    with torch.no_grad():
        found["send"] = dict(link.send(*payload, 12.0, generator=stream(0, "send"))._asdict())
    return found


if __name__ == "__main__":
    torch.save({name: outputs(*case) for name, case in cases().items()}, sys.argv[1])
