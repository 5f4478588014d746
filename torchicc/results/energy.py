"""From a link's SNR to Eb/N0.

Eb is the energy that one receive antenna gets from a user for each of its information bits, in the
mean over fades and over the users who send data.
It includes what is spent on parity, pilots and a computing signal.
"""

import contextlib
import importlib
import math
from typing import cast

import torch

from torchicc._core.checks import check_number
from torchicc.links.compute_forward import ComputeForwardLink
from torchicc.links.icc.roles import data_users
from torchicc.links.interface import TRUE_POWER, Link
from torchicc.links.mimo import MIMOLink
from torchicc.links.uplink import Uplink
from torchicc.results.merging import Identity

_RECEIVED_POWER = MIMOLink.snr_axis
_UNIT_COMPLEX_GAINS = ("AWGN", "Rayleigh", "Rician", "Kronecker", "TimeVarying")


def ebn0_offset(link: Link) -> float:
    """Eb/N0 minus SNR, in dB, for an uplink or a compute-and-forward link.

    A link whose SNR is a limit or a nominal power is refused, since it does not tell the energy.
    """
    if not _carries_bits(type(link)):
        raise ValueError(
            "Eb/N0 needs an uplink or a relay network that carries users' bits, "
            f"got {type(link).__name__}"
        )
    data_link = cast(Uplink | ComputeForwardLink, link)
    transmitter = getattr(link, "transmitter", None)
    users = data_users(getattr(transmitter, "roles", None))
    gains = data_link.channel.mean_gain(data_link.num_users).double()[users]
    gain = check_number("the mean gain of the users who send data", float(gains.mean()), 1e-300)
    share = _user_share(getattr(link, "snr_axis", ""), data_link.num_users, gain)
    if isinstance(link, Uplink) and _has_real_noise(link):
        share /= 2  # a real sample has the noise variance N0/2
    return _per_bit_db(share, data_link.rate)


def offset_at_rate(system: Identity, rate: float) -> float:
    """The same for a recorded system that sends `rate` bits per user and complex channel use."""
    if not _recorded_link_carries_bits(str(system.link.get("link._target_"))):
        raise ValueError("its link is no uplink or relay network that carries users' bits")
    for key, model in system.link.items():
        is_channel = key.startswith("link.channel.") and key.endswith("._target_")
        if is_channel and not _has_unit_complex_gains(str(model)):
            raise ValueError(f"its run records no Eb/N0, and a rate does not give it under {model}")
    users = system.link.get("link.num_users")
    if system.snr_axis == _RECEIVED_POWER and users is None:
        raise ValueError("Eb/N0 needs link.num_users, which the run does not record")
    return _per_bit_db(_user_share(system.snr_axis, users or 1, 1.0), rate)


def _carries_bits(link_class: type) -> bool:
    if issubclass(link_class, Uplink):
        return link_class.carries_bits
    return issubclass(link_class, ComputeForwardLink)


def _recorded_link_carries_bits(target: str) -> bool:
    """The same for the `_target_` of a run's link.

    A file must not run code, so only our own links are imported. Of any other, only the name tells.
    """
    module, _, name = target.rpartition(".")
    link_class = None
    if target.startswith("torchicc.links."):
        with contextlib.suppress(ImportError):
            link_class = getattr(importlib.import_module(module), name, None)
    if isinstance(link_class, type):
        return _carries_bits(link_class)
    return "aircomp" not in target


def _has_unit_complex_gains(target: str) -> bool:
    package, _, name = target.rpartition(".")
    return package.startswith("torchicc.") and name in _UNIT_COMPLEX_GAINS


def _has_real_noise(link: Uplink) -> bool:
    """Whether both the signals and the gains are real."""
    if not link.is_real:
        return False
    shape = 1, 1, link.num_antennas, link.num_users
    generator = torch.Generator(link.channel.like.device)
    return not link.channel(shape, generator=generator, split="test").is_complex()


def _user_share(snr_axis: str, num_users: int, gain: float) -> float:
    """One user's received power, over the power that the SNR counts."""
    if snr_axis == TRUE_POWER:
        return gain
    if snr_axis == _RECEIVED_POWER:
        return 1 / num_users
    raise ValueError(f"Eb/N0 does not follow from the SNR axis {snr_axis or 'unknown'!r}")


def _per_bit_db(share: float, rate: float) -> float:
    return 10 * math.log10(share / check_number("rate", rate, 1e-12))
