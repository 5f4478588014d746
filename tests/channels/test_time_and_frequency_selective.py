"""Channels that change over a block, against closed forms and against their own draws."""

import math

import numpy as np
import pytest
import torch
from scipy.special import j0

import torchicc
from torchicc import stream
from torchicc.channels import (
    AWGN,
    Channel,
    Jakes,
    Kronecker,
    PathLoss,
    Rayleigh,
    RealGaussian,
    Recorded,
    RecordedSequence,
    Rician,
    TappedDelayLine,
    TimeVarying,
    diagnostics,
)
from torchicc.limits import TooLargeError
from torchicc.links import MIMOLink


def grid():
    return TappedDelayLine([0, 0.1, 0.25], [0, -3, -6], num_subcarriers=3, doppler=0.1)


def lags(values):
    return np.subtract.outer(values, values)


@pytest.fixture
def saved(tmp_path):
    def save(array):
        np.save(tmp_path / "h.npy", array)
        return tmp_path / "h.npy"

    return save


@pytest.mark.parametrize(
    "channel",
    [
        Rayleigh(),
        TimeVarying(),
        TimeVarying(AWGN()),
        TimeVarying(Rician(3), correlation=0.7),
        TimeVarying(Jakes(doppler=0.1)),
        PathLoss([3], TimeVarying(correlation=0.7)),
        Jakes(PathLoss([3], Kronecker()), doppler=0.08),
        Jakes(RealGaussian(), doppler=0.3),
        PathLoss([3], grid()),
    ],
    ids=lambda channel: " ".join(repr(channel).split()),
)
def test_draws_have_the_stated_gain_and_slot_correlation(channel):
    shape = 20_000, 7 if channel.varies else 1, 2, 1
    rows = channel(shape, generator=stream(0, "a")).expand(-1, 7, -1, -1).movedim(1, 0).flatten(1)
    measured = rows @ rows.mH / (rows.shape[1] * channel.mean_gain(1))
    assert (measured - channel.slot_correlation(7)).abs().max() < 0.03


@pytest.mark.parametrize("doppler", [0, 1e-5, 0.003, 0.05, 1])
@pytest.mark.parametrize("slots", [1, 2, 300])
def test_jakes_is_the_bessel_function(doppler, slots):
    found = Jakes(doppler=doppler).double().slot_correlation(slots)
    assert abs(found.numpy() - j0(2 * math.pi * doppler * lags(np.arange(slots)))).max() < 1e-12


def test_jakes_keeps_the_spatial_law_and_stays_gaussian():
    h = Jakes(Kronecker(0.6), doppler=0.1)((40_000, 5, 2, 1), generator=stream(0, "a"))[:, 4, :, 0]
    assert abs((h[:, 0] * h[:, 1].conj()).mean() - 0.6) < 0.02
    assert abs((h.abs().square() < 0.1).float().mean() - (1 - math.exp(-0.1))) < 0.005
    assert not Jakes(RealGaussian())((2, 3, 1, 1)).is_complex()


def test_a_grid_is_the_product_of_its_two_correlations():
    symbol, subcarrier = np.divmod(np.arange(8), 3)
    powers = 10 ** (np.array([0, -3, -6]) / 10)
    taps = np.exp(-2j * np.pi * lags(subcarrier)[..., None] * [0, 0.1, 0.25]) @ powers
    expected = j0(0.2 * np.pi * lags(symbol)) * taps / powers.sum()
    assert abs(grid().double().slot_correlation(8).numpy() - expected).max() < 1e-12


def test_the_inverse_fft_of_the_subcarriers_is_the_delay_profile():
    h = TappedDelayLine([0, 3 / 8], [0, -6.0206])((20_000, 8, 1, 1), generator=stream(0, "a"))
    profile = torch.fft.ifft(h, dim=1).abs().square().mean((0, 2, 3))
    assert profile.tolist() == pytest.approx([0.8, 0, 0, 0.2, 0, 0, 0, 0], rel=0.03, abs=1e-9)


def test_bad_settings_are_named(caplog):
    class Drifting(Channel):
        varies = True

    for call, kind, words in [
        (lambda: Jakes(Rician()), ValueError, "Gaussian"),
        (lambda: Jakes(PathLoss([0], Jakes())), ValueError, "constant over a block"),
        (lambda: Jakes(doppler=100), ValueError, "Hz"),
        (lambda: Jakes()((4, 2)), ValueError, "T, N, K"),
        (lambda: Jakes(doppler=1)((2**20, 1, 1)), TooLargeError, "num_slots"),
        (lambda: Jakes().slot_correlation(2**20), TooLargeError, "num_slots"),
        (lambda: TappedDelayLine([0, 1, 2]), ValueError, "FFT"),
        (lambda: TappedDelayLine([0, 0.1], [0]), ValueError, "each of the 2"),
        (lambda: TappedDelayLine([0], None, RealGaussian())((2, 1, 1)), ValueError, "complex"),
        (lambda: TimeVarying(Jakes(), correlation=0.5), ValueError, "one channel that varies"),
        (lambda: Drifting().slot_correlation(2), TypeError, "correlate"),
        (lambda: Recorded("h", axes=["count", "slot"]), ValueError, "RecordedSequence"),
        (lambda: RecordedSequence("h", axes=["slot", "user"]), ValueError, "count beside"),
    ]:
        with pytest.raises(kind, match=words):
            call()
    diagnostics.log_once.cache_clear()
    TappedDelayLine([0, 1e-7], doppler=0.1)((4, 1, 1))
    assert "in seconds" in caplog.text and "doppler has no effect" in caplog.text


def numbered(*shape):
    """Gains whose real part is their position in the file."""
    return np.arange(math.prod(shape)).reshape(shape) + 1j


def places(channel, shape, split="test"):
    return channel(shape, generator=stream(0, "a"), split=split).real.long()


def test_windows_keep_their_order_and_their_split(saved):
    channel = RecordedSequence(saved(numbered(20, 3)), axes=["count", "extra"], test_fraction=0.3)
    for split, first, last in ("train", 0, 41), ("test", 42, 59):
        found = places(channel, (2000, 4, 1, 1), split)
        assert (found.diff(dim=1) == 3).all()
        assert found.unique().tolist() == list(range(first, last + 1))
    with pytest.raises(ValueError, match="7 slots, but a sequence has only 6"):
        channel((1, 7, 1, 1))


def test_windows_on_a_grid_start_with_a_symbol_and_stay_in_their_sequence(saved):
    file = saved(numbered(5, 4, 3).transpose(1, 0, 2))
    channel = RecordedSequence(file, axes=["slot", "count", "slot"])
    found = places(channel, (500, 5, 1, 1))
    assert (found.diff(dim=1) == 1).all() and found[:, 0].unique().tolist() == [48, 51, 54]
    assert places(channel, (500, 5, 1, 1), "train").max() == 46


def test_chosen_users_stay_the_same_over_a_window(saved):
    file = saved(numbered(10, 6, 2, 5))
    some = RecordedSequence(file, axes=["count", "slot", "antenna", "user"], users="random")
    apart = RecordedSequence(file, axes=["count", "slot", "antenna", "extra"], users="positions")
    for channel in some, apart:
        found = places(channel, (200, 4, 2, 2))
        assert (found.diff(dim=1) == 10).all() and (found.diff(dim=2) == 5).all()
        assert found.min() == 480 and (found.diff(dim=3) != 0).all()
    assert (found.diff(dim=3).abs() == 60).all()


@pytest.mark.slow
def test_the_correlation_is_measured_on_the_training_split_alone(saved):
    train = grid()((3000, 9, 2, 1), generator=stream(0, "a"))
    h = torch.cat((train, Rayleigh()(train.shape, generator=stream(0, "b"))))
    channel = RecordedSequence(
        saved(1e-3 * h.numpy()), axes=["count", "slot", "antenna", "user"], test_fraction=0.5
    )
    assert (channel.slot_correlation(9) - grid().slot_correlation(9)).abs().max() < 0.05


def test_independent_draws_of_a_file_keep_the_correlation_of_its_mean(saved):
    h = 1 + Rayleigh()((5000, 2, 2), generator=stream(0, "a"))
    found = TimeVarying(Recorded(saved(h.numpy()))).slot_correlation(3).real
    assert (found - (0.5 + 0.5 * torch.eye(3))).abs().max() < 0.02


def test_time_varying_says_when_it_loses_an_order_or_has_no_effect(saved, caplog):
    path = saved(np.ones((10, 2, 2), complex))
    for channel, words in (
        (Recorded(path), "RecordedSequence"),
        (PathLoss([3], Recorded(path)), "RecordedSequence"),
        (RecordedSequence(path), "no effect on RecordedSequence"),
        (PathLoss([3], Jakes()), "no effect on Jakes"),
    ):
        diagnostics.log_once.cache_clear()
        caplog.clear()
        TimeVarying(Rayleigh())
        assert not caplog.text
        TimeVarying(channel)
        assert words in caplog.text
    with pytest.raises(ValueError, match="RecordedSequence"):
        TimeVarying(PathLoss([3], Recorded(path)), correlation=0.5)


def test_a_link_sends_each_slot_through_its_own_matrix_and_can_be_saved(saved, tmp_path):
    recorded = RecordedSequence(saved(Jakes()((60, 4, 2), generator=stream(0, "a")).numpy()))
    for channel in Jakes(Kronecker(), doppler=0.2), PathLoss([0, 3], grid()), recorded:
        link = MIMOLink(2, 4, num_slots=6, channel=channel)
        torchicc.save(link, tmp_path / "link.pt")
        first, second = (
            each.draw(torch.full((8,), 60.0), generator=stream(0, "a"))
            for each in (link, torchicc.load(tmp_path / "link.pt"))
        )
        assert first.propagation.h.shape == (8, 6, 4, 2)
        assert torch.equal(first.propagation.h, second.propagation.h)
        assert link(first).metrics["ber"].sum() == 0


def test_a_strong_user_does_not_set_the_correlation_of_the_others(saved):
    turn = np.exp(2j * np.pi * np.arange(40) / 4)
    file = saved(np.stack((100 * turn, np.ones(40)), -1)[:, None])
    assert RecordedSequence(file).slot_correlation(2)[1, 0].item() == pytest.approx(0.5 + 0.5j)


def test_the_correlation_is_that_of_the_normalised_matrices(saved):
    file = saved(np.resize([1j, 9j], (40, 1, 1)))
    found = RecordedSequence(file, normalize="matrix").slot_correlation(2)
    assert found[1, 0].item() == pytest.approx(1)


def test_the_means_of_users_that_are_drawn_at_random_may_cancel(saved):
    file = saved(np.resize([1j, -1j], (40, 1, 2)))
    for users, expected in {"first": 1, "random": 0}.items():
        found = TimeVarying(Recorded(file, users=users)).slot_correlation(2)
        assert found[1, 0].item() == pytest.approx(expected)
