"""What holds for every uplink, with its options drawn at random."""

import math
import random

import pytest
import torch

from torchicc import channels, configure, detection, links, stream
from torchicc.modulation import psk, qam

SEEDS = pytest.mark.parametrize("seed", range(30))


def random_channel(rng, users):
    offset = rng.choice([0, 80])
    loss = [offset + rng.uniform(0, 6) for _ in range(users)]
    return rng.choice(
        [
            channels.Rayleigh(),
            channels.AWGN(),
            channels.Rician(1.0),
            channels.Kronecker(0.3, 0.2),
            channels.PathLoss(loss),
            channels.TimeVarying(correlation=0.5),
            channels.RealGaussian(),
        ]
    )


def random_link(seed):
    """A link with so many antennas that its noiseless blocks can be told apart."""
    rng = random.Random(seed)
    users, slots = rng.randint(1, 3), rng.randint(1, 4)
    sizes, shared = (users, 24, slots), {"channel": random_channel(rng, users)}
    detector = rng.choice([detection.LMMSE, detection.EP, detection.GaBP])
    if seed % 3 == 0:
        points = rng.choice([qam(2), qam(4), qam(8), qam(16), qam(32), psk(8)])
        link = links.MIMOLink(*sizes, detector=detector(points), **shared)
    else:
        order = rng.choice([4, 16])
        roles = rng.choice([None, ["both", "data", "computing"][:users]])
        shared |= rng.choice([{}, {"function": "mean", "value_range": [-1, 5]}])
        layered = links.Superposition(order, split=0.003, roles=roles)
        if seed % 3 == 1:
            receiver = links.TwoStageReceiver(detector(qam(order)))
            link = links.AnalogLink(*sizes, transmitter=layered, receiver=receiver, **shared)
        else:
            options = {"lattice": rng.choice(["square", "hexagonal"]), "dither": rng.random() < 0.3}
            lattice = links.DirtyPaper(order, alpha=0.9, scale=2.3, roles=roles, **options)
            transmitter = rng.choice([lattice, layered, links.FreeTable(layered)])
            receiver = links.BlockReceiver(detection.EP(iterations=3))
            link = links.ICCLink(*sizes, transmitter=transmitter, receiver=receiver, **shared)
    return configure(link.to(rng.choice([torch.float32, torch.float64])), backend="tensor")


@SEEDS
@torch.no_grad()
def test_without_noise_a_link_is_right(seed):
    link = random_link(seed)
    metrics = link(link.draw(torch.full((12,), math.inf), generator=stream(seed, "test"))).metrics
    assert not metrics["ber"].any()
    assert metrics.get("mse", torch.zeros(1)).max() < 2e-3


@SEEDS
@torch.no_grad()
def test_the_power_on_the_channel_is_the_one_that_the_axis_names(seed, monkeypatch):
    link, propagate, seen = random_link(seed), links.uplink.Uplink.propagate, []

    def stop(self, x, *rest):
        seen.extend((x, propagate(self, x, *rest).y, propagate(self, 0 * x, *rest).y))
        raise StopIteration

    monkeypatch.setattr(links.uplink.Uplink, "propagate", stop)
    with pytest.raises(StopIteration):
        link(link.draw(torch.full((3000,), 7.0), generator=stream(seed, "test")))
    x, y, noise = seen
    sent = x.abs().square().mean((0, 2))
    signal = (y - noise).abs().square().mean() if "received" in link.snr_axis else sent
    assert (signal / noise.abs().square().mean() / 10**0.7 - 1).abs().max() < 0.07


@SEEDS
def test_extreme_snrs_give_no_nan_in_results_or_gradients(seed):
    link = random_link(seed)
    outcome = link(link.draw(torch.tensor([-100, 0, 200, math.inf]), generator=stream(seed, "x")))
    assert all(values.isfinite().all() for values in outcome.metrics.values())
    if parameters := [p for p in link.parameters() if p.requires_grad]:
        loss = sum(values.sum() for values in outcome.losses.values())
        gradients = torch.autograd.grad(loss, parameters, allow_unused=True)
        assert all(g is None or g.isfinite().all() for g in gradients)


@pytest.mark.parametrize("seed", range(9))
@torch.no_grad()
def test_another_default_device_changes_nothing(seed):
    link, snr_db = random_link(seed), torch.zeros(3)
    expected = link(link.draw(snr_db, generator=stream(0, "test"))).metrics
    with torch.device("meta"):
        found = link(link.draw(snr_db, generator=stream(0, "test"))).metrics
    torch.testing.assert_close(found, expected)
