"""Transmitters whose points differ from slot to slot."""

import cmath
import math

import pytest
import torch

import torchicc
from torchicc._core.tensors import energy
from torchicc.detection import EP
from torchicc.links import BlockReceiver, DirtyPaper, FreeTable, ICCLink, Superposition
from torchicc.modulation import qam

SLOTS = {"scale": [2.0, 2.6, 3.1], "alpha": [1.2, 0.3, 1.4], "num_slots": 3}
TURNED = SLOTS | {"rotation": [0.0, 0.4, -0.3]}
ROLES = ["both", "data", "computing"]
TRANSMITTERS = {
    "lattice": lambda: DirtyPaper(**TURNED),
    "each user": lambda: DirtyPaper(**TURNED, num_users=3, roles=ROLES),
    "dither": lambda: DirtyPaper(**TURNED, dither=True, lattice="hexagonal"),
    "table": lambda: FreeTable(Superposition(split=0.2), num_slots=3, relabel=True),
    "own tables": lambda: FreeTable(DirtyPaper(**TURNED, roles=ROLES), num_users=3, relabel=True),
}


def link_of(transmitter, slots=3):
    return ICCLink(3, 6, slots, transmitter=transmitter, receiver=BlockReceiver(EP(iterations=3)))


def test_each_slot_follows_costas_form():
    transmitter = DirtyPaper(**TURNED, power="nominal")
    points = transmitter.points()[0]
    for slot, table in enumerate(points):
        scale, alpha, angle = (TURNED[key][slot] for key in ("scale", "alpha", "rotation"))
        s = transmitter.alphabet[:, None] * cmath.exp(1j * angle)
        z = torch.view_as_real(scale * transmitter.cell - alpha * s)
        wrapped = torch.view_as_complex((z + scale / 2) % scale - scale / 2)
        torch.testing.assert_close(table, wrapped + s)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRANSMITTERS)
def test_true_power_gradients_and_a_round_trip(name, tmp_path):
    link, generator = link_of(TRANSMITTERS[name]()), torchicc.stream(0, "test")
    draw = link.draw(torch.full((8000,), 3.0), generator=generator)
    x = link.transmitter(draw.computing, draw.data, draw.dither)
    assert energy(x).mean((0, 2)).tolist() == pytest.approx([1] * 3, abs=0.03)
    losses = link(link.draw(torch.zeros(64), generator=generator)).losses
    sum(loss.mean() for loss in losses.values()).backward()
    assert all(p.grad.abs().sum() > 0 for p in link.transmitter.parameters())
    torchicc.save(link, tmp_path / "link.pt")
    again = torchicc.load(tmp_path / "link.pt")
    assert torch.equal(again.transmitter(draw.computing, draw.data, draw.dither), x)
    bits = torch.randint(2, (3, 50), generator=generator)
    values = link.values[torch.randint(4, (3, 9), generator=generator)].detach()
    out, roles = again.send(bits, values, 40.0), link.transmitter.roles
    senders, computers = ([0, 1], [0, 2]) if roles else ([0, 1, 2], [0, 1, 2])
    assert torch.equal((out.llr > 0).long()[senders], bits[senders])
    torch.testing.assert_close(out.function, values[computers].sum(0), atol=1e-3, rtol=0)


def test_relabelling_qpsk_gives_the_simplex_code():
    start = Superposition(split=0.2)
    centres = FreeTable(start, num_slots=3, relabel=True).points()[0].mean(-1)  # [T, S]
    distances = energy(centres[:, :, None] - centres[:, None]).sum(0)
    torch.testing.assert_close(distances, 8 * 0.2 * (1 - torch.eye(4)), atol=1e-5, rtol=0)
    assert torch.allclose(FreeTable(start, num_slots=3).points(), start.points(), atol=1e-6)


def test_a_rotation_of_45_degrees_makes_superposition_square_qam():
    points = FreeTable(Superposition(split=0.2), rotation_deg=45).points().flatten()
    nearest = (points[:, None] - qam(16).points).abs().min(1)
    assert nearest.values.max() < 1e-6 and len(nearest.indices.unique()) == 16
    with pytest.raises(ValueError, match="rotation_deg"):
        FreeTable(rotation_deg=math.nan)


def test_other_sizes_are_refused():
    with pytest.raises(ValueError, match="made for blocks of 3 slots"):
        link_of(DirtyPaper(**SLOTS), slots=4).send(torch.ones(3, 8), None, math.inf)
    with pytest.raises(ValueError, match="given for 2 users"):
        link_of(DirtyPaper(**SLOTS, num_users=2))
    with pytest.raises(ValueError, match="scale must be one number or 3"):
        DirtyPaper(scale=[2, 3], num_slots=3)
    with pytest.raises(ValueError, match="give num_slots"):
        FreeTable(relabel=True)


def test_the_papers_receiver_follows_each_slots_scale():
    link = ICCLink(3, 6, 3, transmitter=DirtyPaper(scale=[1.5, 2.0, 4.0], num_slots=3))
    draw = link.draw(torch.full((64,), 50.0), generator=torchicc.stream(0, "test"))
    assert link(draw).metrics["ber"].sum() == 0
