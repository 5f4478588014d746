"""Dealing out simulations among ranks, with threads in the place of processes."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from torchicc.detection import LMMSE
from torchicc.execution import configure
from torchicc.links import MIMOLink, Outcome
from torchicc.modulation import qam
from torchicc.simulation import simulate
from torchicc.simulation.ranks import Ranks, current_ranks, sharing


def on_ranks(size, work):
    """What `work` gives on each rank. Only one rank runs at a time, since torch has globals."""
    barrier, slots, turn = threading.Barrier(size, timeout=60), [b""] * size, threading.Lock()

    class Threads(Ranks):
        def gather(self, value):
            slots[self.rank] = pickle.dumps(value)
            turn.release()
            try:
                barrier.wait()
                values = list(map(pickle.loads, slots))
                barrier.wait()
            finally:
                turn.acquire()
            return values

    def run(rank):
        with turn, sharing(Threads(rank, (0,) * size)):
            return work()

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(run, range(size)))


class Coins(torch.nn.Module):
    """Loses a block with the probability 10^(−snr_db/10), and breaks down above 25 dB."""

    snr_axis, blocks = "none", 0

    def draw(self, snr_db, *, generator=None, split="test"):
        return snr_db, torch.rand(len(snr_db), generator=generator)

    def forward(self, draw):
        snr_db, chance = draw
        if snr_db.max() > 25:
            raise ValueError("beyond its precision")
        self.blocks += len(chance)
        return Outcome(metrics={"bler": (chance < 10 ** (-snr_db / 10)).float()}, losses={})


def coins(snr_db, **options):
    link = Coins()
    budget = {"batch_size": 16, "min_errors": 20, "max_blocks": 1000, "progress": False}
    return simulate({"a": link, "b": link}, snr_db, **budget | options), link.blocks


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3, 7])
@pytest.mark.parametrize(
    ("snr_db", "options"),
    [([0, 10, 20], {}), ([3], {"min_blocks": 100}), ([0, 20, 30, 40], {"stop_below": 0.05})],
)
def test_points_do_not_depend_on_the_number_of_ranks(size, snr_db, options):
    alone, blocks = coins(snr_db, **options)
    shared = on_ranks(size, lambda: coins(snr_db, **options))
    assert all(points == alone for points, _ in shared)
    ahead = 16 * len(alone)  # a rank may be one batch beyond the end of each point
    assert max(own for _, own in shared) <= blocks / size + 2 * ahead


@pytest.mark.slow
def test_weighted_points_do_not_either():
    def weighted():
        link = configure(MIMOLink(1, 2, detector=LMMSE(qam(4))), backend="tensor")
        budget = {"batch_size": 256, "min_errors": 150, "max_blocks": 2048, "progress": False}
        return simulate({"a": link}, [20, 30, 40], sampling="importance", **budget)

    alone = weighted()
    assert all(point.tally.weighted and point.blocks > 256 for point in alone)
    assert on_ranks(2, weighted) == [alone] * 2


def test_an_error_of_one_rank_is_raised_on_all():
    def refused():
        with pytest.raises(ValueError, match="beyond its precision"):
            coins([0, 30])
        return coins([5])[0]

    assert on_ranks(3, refused) == [coins([5])[0]] * 3


class OddError(KeyError):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def test_an_error_that_cannot_be_sent_keeps_its_kind_and_its_words():
    def fail(item):
        if item == "b":
            raise OddError(1, 2)

    def caught():
        with pytest.raises(KeyError, match="1 and 2") as error:
            list(current_ranks().map(fail, "ab"))
        return error.type

    assert on_ranks(2, caught) == [KeyError, OddError]


def test_an_item_with_a_round_to_itself_is_divided():
    def sizes(divisible):
        tasks = current_ranks().map(lambda _: current_ranks().size, "abc", divisible=divisible)
        return dict(tasks)

    assert on_ranks(2, lambda: sizes(True)) == [{"a": 1, "b": 1, "c": 2}] * 2
    assert on_ranks(2, lambda: sizes(False)) == [{"a": 1, "b": 1, "c": 1}] * 2


def test_machines_may_have_unequal_numbers_of_ranks():
    ranks = [Ranks(rank, (0, 1, 0, 0)) for rank in range(4)]
    assert [(r.local_rank, r.local_size) for r in ranks] == [(0, 3), (0, 1), (1, 3), (2, 3)]
