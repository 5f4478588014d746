"""What the base of all modules does with arguments: at construction, afterwards, and in calls."""

import copy
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import torchicc
from torchicc._core.checks import check_bits
from torchicc.aircomp import Mean, SoftMaximum, UnrolledCombiner, WeightedSum
from torchicc.channels import Kronecker
from torchicc.limits import LIMITS, TooLargeError, check_memory, memory
from torchicc.links import AnalogLink, DirtyPaper, ICCLink, MIMOLink, Superposition
from torchicc.modulation import qam


def test_repr_shows_sizes_options_and_learned_values():
    assert repr(Kronecker(0.3)) == "Kronecker(receive=0.3, transmit=0)"
    link = torchicc.pretrained("dirty_paper", num_antennas=7)
    alpha = f"[{link.transmitter.alpha().item():.4g}]"
    assert all(text in repr(link) for text in ("num_antennas=7", "front_end='qr'", alpha))


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (UnrolledCombiner, "iterations", 3),
        (DirtyPaper, "order", 16),
        (DirtyPaper, "dither", True),
        (DirtyPaper, "trainable", False),
        (ICCLink, "num_users", 3),
        (SoftMaximum, "sharpness", 9.0),
    ],
)
def test_an_assignment_that_would_not_take_effect_is_refused(make, name, value):
    with pytest.raises(ValueError, match=f"{name} is fixed once .* build a new one"):
        setattr(make(), name, value)


def test_any_other_assignment_is_checked_and_takes_effect():
    link = pickle.loads(pickle.dumps(copy.deepcopy(MIMOLink(2, 3))))
    link.num_users = 4
    assert link.draw(torch.zeros(1)).data.shape == (1, 4, 1) and "num_users=4" in repr(link)
    with pytest.raises(ValueError, match="estimate_error must be"):
        link.estimate_error = 7.0


def test_a_count_may_be_a_whole_float_and_a_switch_is_not_text():
    assert MIMOLink(1e1, 2e1).draw(torch.zeros(1)).propagation.h.shape == (1, 1, 20, 10)
    with pytest.raises(TypeError, match="dither must be true or false, got 'false'"):
        DirtyPaper(dither="false")


@pytest.mark.parametrize("dtype", [bool, "u1", ">i2", "u8", "f2", "f8", "c8"])
def test_bits_are_bits_in_any_dtype(dtype):
    bits = np.array([[1, 0], [1, 1]], dtype)[::-1]
    assert torch.equal(qam(4)(bits), qam(4).points[[3, 2]])
    with pytest.raises(ValueError, match="only 0 and 1, got 2"):
        check_bits("bits", [0, 2])


def test_a_link_keeps_its_precision_under_autocast():
    link = AnalogLink(3, 4, function=WeightedSum([1, 2, 3]), value_range=[0, 1])
    draw = link.draw(torch.full((20,), 30.0))
    with torch.autocast("cpu", torch.bfloat16):
        mixed = link(draw).metrics
        assert Mean()(torch.ones(2, dtype=torch.bfloat16)).dtype == torch.float32
    torch.testing.assert_close(mixed, link(draw).metrics, atol=0, rtol=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ICCLink(10**9),
        lambda: MIMOLink(60_000, 60_000, 1000),
        lambda: ICCLink(transmitter=DirtyPaper(4096)),
        lambda: Superposition(4096).points(),
        lambda: UnrolledCombiner(10**8),
    ],
)
def test_sizes_have_a_limit(make):
    with pytest.raises(TooLargeError):
        make()


def test_an_estimate_is_held_to_the_memory_of_this_process():
    check_memory("work", 0.4 * memory(), "hint")
    with pytest.raises(TooLargeError, match="work would take about .* GB.*; hint"):
        check_memory("work", 0.6 * memory(), "hint")


def test_the_docs_state_each_limit():
    page = (Path(__file__).parents[1] / "docs/limits.md").read_text("utf-8")
    for name, limit in LIMITS.items():
        assert re.search(rf"`{name}`[^|]*\| {limit:,}", page), name


def test_a_new_part_renews_what_follows_from_it_or_is_warned_of():
    link = AnalogLink(2, 8)
    link.transmitter, link.function = Superposition(roles=["data", "both"]), Mean()
    assert link.function.assignment == [None, 0] and isinstance(link.function.functions[0], Mean)
    with pytest.warns(UserWarning, match="new receiver does not fit"):
        link.receiver = ICCLink().receiver
    with pytest.raises(ValueError, match="constellation is fixed"):
        MIMOLink().constellation = qam(16)
