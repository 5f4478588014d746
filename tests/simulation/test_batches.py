import numpy as np
import pytest
import torch

from torchicc.links import ICCLink, Outcome
from torchicc.simulation import batches, simulate


class Wide(torch.nn.Module):
    """Draws one number per block, and makes `width` numbers of it."""

    snr_axis = "any"

    def __init__(self, width=1, careless=False, shared=False):
        super().__init__()
        self.register_buffer("ones", torch.ones(width))
        self.careless, self.shared, self.calls, self.splits = careless, shared, [], []

    def draw(self, snr_db, *, generator=None, split="test"):
        self.splits.append(split)
        noise = torch.rand(len(snr_db), generator=None if self.careless else generator)
        return snr_db, noise, torch.ones(3) if self.shared else None

    def forward(self, draw):
        self.calls.append((len(draw[0]), self.training, torch.is_grad_enabled()))
        wide = draw[1][:, None] * self.ones
        return Outcome({"bler": wide.amax(1) < 0.3, "snr": draw[0]}, {})


def run(link, snr_db=(0,), **options):
    return simulate({"a": link}, snr_db, **{"max_blocks": 200, "progress": False} | options)


def test_counts_may_be_whole_floats():
    counts = {"seed": 3, "min_errors": 10, "min_blocks": 100, "max_blocks": 10**6, "batch_size": 50}
    points = run(Wide(), [1], **{name: float(count) for name, count in counts.items()})
    assert points == run(Wide(), [1], **counts)
    with pytest.raises(TypeError, match="max_blocks"):
        run(Wide(), max_blocks=10.5)


def test_snrs_may_come_in_any_container_and_count_once():
    expected = run(Wide(), [0, 2])
    for snrs in (np.arange(0, 4, 2), torch.tensor([0.0, 2]), range(0, 4, 2), iter([-0.0, 0, 2])):
        assert run(Wide(), snrs) == expected
    assert run(Wide(), [0.3, 0.1 + 0.2]) == run(Wide(), 0.3)


def test_a_point_runs_to_min_blocks_and_says_so_if_it_cannot(caplog):
    assert run(ICCLink(), [-10], min_errors=1, min_blocks=25, batch_size=10)[0].blocks == 30
    assert not caplog.text
    assert run(Wide(), min_blocks=500)[0].blocks == 200 and "min_blocks=500" in caplog.text


def test_a_link_gets_the_snr_in_its_own_precision(caplog):
    points = simulate({"a": Wide(), "b": Wide().double()}, [0.1], max_blocks=1, progress=False)
    assert [points[1].value, points[3].value] == [float(np.float32(0.1)), 0.1]
    assert "do not see the same draws" in caplog.text


def test_the_default_device_changes_nothing():
    link = ICCLink()
    expected = run(link)
    with torch.device("meta"):
        assert run(link) == expected


def test_a_link_that_outgrows_its_draws_runs_the_same_draws_in_parts(monkeypatch):
    expected, link = run(Wide(1000)), Wide(1000)
    monkeypatch.setattr(batches, "_RUN_BYTES", 64 * 4000)
    assert run(link) == expected and [call[0] for call in link.calls[2:]] == [64, 64, 64, 8]
    shared = Wide(1000, shared=True)
    assert run(shared) == expected and [call[0] for call in shared.calls] == [200]


@pytest.mark.slow
def test_a_shipped_link_gives_the_same_bit_errors_in_parts(monkeypatch):
    link, seeds = ICCLink(), []
    expected = run(link)[0]
    monkeypatch.setattr(batches, "_RUN_BYTES", 2**14)
    link.register_forward_pre_hook(lambda _, given: seeds.append(given[0][3]))
    assert vars(run(link)[0].tally) == pytest.approx(vars(expected.tally))
    assert len(set(seeds[-4:])) == 4  # which break ties in the function's decisions


def test_large_draws_lower_the_batch(monkeypatch):
    monkeypatch.setattr(batches, "_DRAW_ENTRIES", 20)
    link = Wide()
    run(link, max_blocks=40)
    assert [call[0] for call in link.calls] == [16, 16, 8]


def test_a_link_that_ignores_its_generator_still_follows_the_seed():
    state = torch.get_rng_state()
    systems = {name: Wide(careless=True) for name in "ab"}
    a, _, b, _ = simulate(systems, [0], max_blocks=5000, progress=False)
    assert a.tally == b.tally != run(systems["a"], seed=1, max_blocks=5000)[0].tally
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
@pytest.mark.parametrize("careless", [False, True])
def test_each_batch_is_a_new_draw(careless):
    assert 40 < run(Wide(careless=careless), batch_size=1)[0].errors < 80


@pytest.mark.parametrize(("purpose", "split"), [("test", "test"), ("validation", "train")])
def test_links_run_in_evaluation_mode_on_their_purpose_s_split(purpose, split):
    link = Wide()
    run(link, purpose=purpose)
    assert link.splits[-1] == split and link.training
    assert {call[1:] for call in link.calls} == {(False, False)}


@pytest.mark.parametrize("systems", [Wide(), [Wide()], {"a": Wide}, {"a": torch.nn.ReLU()}])
def test_what_is_no_named_link_is_refused(systems):
    with pytest.raises(TypeError, match="link"):
        simulate(systems, [0])
