"""The contract of a user's transmitter for `ICCLink`."""

import pytest
import torch
from torch import nn

from torchicc.links import ICCLink, Transmitter
from torchicc.parameters import Bounded


class Table(Transmitter):
    """Its parameters have the names of ours, but shapes of their own."""

    def __init__(self, shape=(1, 1, 4, 4)):
        super().__init__(order=4)
        self.shape = shape
        self.table = nn.Parameter(7 * torch.randn(16, 2))
        self.scale = Bounded("scale", 1.0, size=16)

    def unscaled(self, dither):
        return (torch.view_as_complex(self.table) * self.scale()).view(self.shape)


def test_its_parameters_have_any_shape_and_its_power_is_set():
    link = ICCLink(transmitter=Table())
    computing, data = torch.arange(4)[:, None], torch.arange(4).expand(4, 1, 4)
    assert link.transmitter(computing, data).abs().square().mean().item() == pytest.approx(1)
    assert link(link.draw(torch.full((50,), 50.0))).metrics["ber"].sum() == 0


@pytest.mark.parametrize("shape", [(4, 4), (1, 4, 4), (1, 1, 2, 8)])
def test_a_table_of_another_shape_is_named(shape):
    link = ICCLink(transmitter=Table(shape))
    with pytest.raises(ValueError, match=r"Table.unscaled must return .*slots or 1, 4, 4\], got"):
        link(link.draw(torch.zeros(2)))


def test_a_plain_module_is_told_what_it_lacks():
    with pytest.raises(TypeError, match="derive from torchicc.links.Transmitter.*unscaled"):
        ICCLink(transmitter=nn.Linear(2, 2))
