"""From a link's SNR to Eb/N0."""

import math

import pytest
import torch

from torchicc.channels import PathLoss, RealGaussian
from torchicc.links import ICCLink, MIMOLink, Superposition
from torchicc.links.aircomp.votes import NonCoherentVote
from torchicc.links.compute_forward import ComputeForwardLink, TimeSharingLink
from torchicc.links.digital_aircomp import AnalogAirComp
from torchicc.links.interface import TRUE_POWER
from torchicc.modulation import pam, qam
from torchicc.results import (
    ebn0_offset,
)
from torchicc.results.energy import offset_at_rate
from torchicc.results.merging import Identity


@pytest.mark.parametrize(
    "make",
    [
        lambda: MIMOLink(3, 4, constellation=qam(16)),
        lambda: MIMOLink(2, 2, 324, num_pilots=108, code=648),
        lambda: MIMOLink(2, 2, constellation=pam(2), channel=RealGaussian()),
        lambda: MIMOLink(2, 2, constellation=pam(2)),
        lambda: MIMOLink(2, 2, channel=PathLoss(loss_db=[3, 10])),
        lambda: ICCLink(2, 4, channel=PathLoss(loss_db=[3, 10])),
    ],
)
def test_ebn0_is_the_measured_energy_per_bit_over_the_noise(make):
    link, generator = make(), torch.Generator().manual_seed(0)
    draw = link.draw(torch.full((20000 // link.num_slots + 1500,), 7.0), generator=generator)
    h, _, noise, noise_var = draw.propagation
    slots = noise.shape[1]  # every link here sends at unit power
    eb = h.abs().square().mean() * slots / link.bits_of(draw).shape[-1]
    n0 = 2 * noise_var[0] * noise.real.square().mean()
    assert 7 + ebn0_offset(link) == pytest.approx(10 * math.log10(eb / n0), abs=0.2)


def test_ebn0_counts_the_users_who_send_data():
    transmitter = Superposition(roles=["both", "computing"])
    link = ICCLink(2, 4, transmitter=transmitter, channel=PathLoss(loss_db=[20, 0]))
    assert ebn0_offset(link) == pytest.approx(-20 - 10 * math.log10(2))


def test_ebn0_of_relays_counts_the_tail_and_the_silent_slots():
    for link in (ComputeForwardLink(), TimeSharingLink()):
        draw = link.draw(torch.zeros(40), generator=torch.Generator().manual_seed(0))
        energy = link.transmit(draw.messages).abs().square().sum(-1).mean()
        bits = draw.messages.shape[-1] * math.log2(link.code.space.order)
        assert ebn0_offset(link) == pytest.approx(10 * math.log10(energy / bits), abs=0.15)


def test_a_given_rate_agrees_with_the_link_s_own_offset():
    recorded = Identity("a", {"link.num_users": 3}, snr_axis=MIMOLink.snr_axis)
    assert offset_at_rate(recorded, 2) == pytest.approx(ebn0_offset(MIMOLink(3, 4)))


@pytest.mark.parametrize(
    ("target", "carries_bits"),
    [
        ("torchicc.links.ICCLink", True),
        ("torchicc.links.compute_forward.TimeSharingLink", True),
        ("torchicc.links.aircomp.votes.NonCoherentVote", False),
        ("torchicc.links.digital_aircomp.AnalogAirComp", False),
        ("torchicc.links.aircomp.gone.Link", False),
        ("mine.Link", True),
        ("my_aircomp.Link", False),
    ],
)
def test_a_rate_serves_only_a_recorded_link_that_carries_bits(target, carries_bits):
    recorded = Identity("a", {"link._target_": target}, snr_axis=TRUE_POWER)
    if carries_bits:
        assert offset_at_rate(recorded, 10) == pytest.approx(-10)
    else:
        with pytest.raises(ValueError, match="users' bits"):
            offset_at_rate(recorded, 10)


def test_ebn0_is_refused_where_the_axis_does_not_tell_it():
    class Limited(MIMOLink):
        snr_axis = "power limit per user / noise variance"

    for link in (AnalogAirComp(2), NonCoherentVote(2), Limited(2, 2)):
        with pytest.raises(ValueError, match="Eb/N0"):
            ebn0_offset(link)
