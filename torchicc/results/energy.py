"""From a link's SNR to Eb/N0.

Eb is the energy that one receive antenna gets from a user for each of its information bits, in the
mean over fades and over the users who send data.
It includes what is spent on parity, pilots and a computing signal.
"""

import math
from typing import Any

import torch

from torchicc._core.checks import check_number
from torchicc.results.merging import Identity

_SENT = "transmit power per user / noise variance"
_RECEIVED = "received power per antenna / noise variance"
_UNIT_COMPLEX_GAINS = ("AWGN", "Rayleigh", "Rician", "Kronecker", "TimeVarying")


def ebn0_offset(link: Any) -> float:
    """Eb/N0 minus SNR, in dB, for an uplink or a compute-and-forward link.

    A link whose SNR is a limit or a nominal power is refused, since it does not tell the energy.
    """
    from torchicc.links.aircomp.air import AirCompBase
    from torchicc.links.compute_forward import ComputeForwardLink
    from torchicc.links.icc.roles import data_users
    from torchicc.links.uplink import Uplink

    if isinstance(link, AirCompBase) or not isinstance(link, Uplink | ComputeForwardLink):
        raise ValueError(
            "Eb/N0 needs an uplink or a relay network that carries users' bits, "
            f"got {type(link).__name__}"
        )
    users = data_users(getattr(getattr(link, "transmitter", None), "roles", None))
    gains = link.channel.mean_gain(link.num_users).double()[users]
    gain = check_number("the mean gain of the users who send data", float(gains.mean()), 1e-300)
    share = _share(getattr(link, "snr_axis", ""), link.num_users, gain)
    if isinstance(link, Uplink) and link.is_real:
        shape = 1, 1, link.num_antennas, link.num_users
        generator = torch.Generator(link.channel.like.device)
        if not link.channel(shape, generator=generator, split="test").is_complex():
            share /= 2  # a real sample has the noise variance N0/2
    return 10 * math.log10(share / check_number("rate", link.rate, 1e-12))


def offset_at_rate(system: Identity, rate: float) -> float:
    """The same for a recorded system that sends `rate` bits per user and complex channel use."""
    if "aircomp" in str(system.link.get("link._target_")):
        raise ValueError("its link carries a function, and not the users' bits")
    for key, model in system.link.items():
        is_channel = key.startswith("link.channel.") and key.endswith("._target_")
        package, _, name = str(model).rpartition(".")
        if is_channel and not (package.startswith("torchicc.") and name in _UNIT_COMPLEX_GAINS):
            raise ValueError(f"its run records no Eb/N0, and a rate does not give it under {model}")
    users = system.link.get("link.num_users")
    if system.snr_axis == _RECEIVED and users is None:
        raise ValueError("Eb/N0 needs link.num_users, which the run does not record")
    share = _share(system.snr_axis, users or 1, 1.0)
    return 10 * math.log10(share / check_number("rate", rate, 1e-12))


def _share(snr_axis: str, num_users: int, gain: float) -> float:
    """One user's received power, over the power that the SNR counts."""
    if snr_axis not in (_SENT, _RECEIVED):
        raise ValueError(f"Eb/N0 does not follow from the SNR axis {snr_axis or 'unknown'!r}")
    return gain if snr_axis == _SENT else 1 / num_users
