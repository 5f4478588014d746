import functools
import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import torchicc
from torchicc import channels
from torchicc.channels.proposals import Proposal, proposal_of
from torchicc.detection import EP, GaBP
from torchicc.execution import configure
from torchicc.links import ICCLink, MIMOLink, Outcome
from torchicc.modulation import qam
from torchicc.simulation import Tally, simulate
from torchicc.simulation.importance import adaptation
from torchicc.simulation.importance import mixture as importance
from torchicc.simulation.importance.fades import error_patterns
from torchicc.simulation.sampler import PointSampler
from torchicc.streams import normal, stream


class ZeroForcing(torch.nn.Module):
    """For QPSK, or BPSK with `bits=1`. For one user it is maximum-ratio combining."""

    def __init__(self, bits=2):
        super().__init__()
        self.bits = bits

    def forward(self, y, h, noise_var):
        x = torch.linalg.solve(h.mH @ h, h.mH @ y[..., None])
        return -torch.cat((x.real, x.imag), -1) if self.bits == 2 else -x.real


def uplink(antennas, users=1, slots=1, bits=2, **options):
    parts = {"detector": ZeroForcing(bits), "constellation": qam(2**bits)}
    return MIMOLink(users, antennas, slots, **parts, **options).double()


def run(link, snr_db, **options):
    options = {"sampling": "importance", "max_blocks": 8192, "progress": False} | options
    return simulate({"link": link}, np.atleast_1d(snr_db).tolist(), **options)


def craig(mgf):
    """E Q(sqrt(2γ)) from s ↦ E exp(−sγ)."""
    return quad(lambda t: mgf(math.sin(t) ** -2), 0, math.pi / 2, epsabs=0)[0] / math.pi


def rayleigh(*branches):
    return craig(lambda s: 1 / math.prod(1 + s * snr for snr in branches))


def rician(snr, k, branches):
    def mgf(s):
        return (1 + k) / (1 + k + s * snr) * math.exp(-k * s * snr / (1 + k + s * snr))

    return craig(lambda s: mgf(s) ** branches)


def holds(point, truth, within):
    """The truth is within 1.7 half-widths, or 3.3 standard deviations, of a narrow interval."""
    half = (point.ci_high - point.ci_low) / 2
    return abs(point.value - truth) < 1.7 * half < 1.7 * within * truth


MODES = np.linalg.eigvalsh(0.8 ** abs(np.arange(3)[:, None] - np.arange(3)))
LOSS = np.array([1, 0.1])
EXACT = {
    "one branch": (lambda: uplink(1), 97, rayleigh(10**9.7 / 2)),
    "two branches": (lambda: uplink(2), 50, rayleigh(*[1e5 / 2] * 2)),
    "four branches": (lambda: uplink(4), 26, rayleigh(*[10**2.6 / 2] * 4)),
    "three slots": (lambda: uplink(2, slots=3), 50, rayleigh(*[1e5 / 2] * 2)),
    "zero forcing": (lambda: uplink(4, 3), 54, rayleigh(*[10**5.4 / 6] * 2)),
    "correlated": (
        lambda: uplink(3, channel=channels.Kronecker(0.8)),
        37,
        rayleigh(*MODES * 10**3.7 / 2),
    ),
    "correlated users": (
        lambda: uplink(3, 2, channel=channels.Kronecker(0.0, 0.9)),
        60,
        rayleigh(*[0.19 * 1e6 / 4] * 2),
    ),
    "path loss": (
        lambda: uplink(3, 2, channel=channels.PathLoss([0, 10])),
        60,
        np.mean([rayleigh(*[gain * 1e6 / 2 / LOSS.sum()] * 2) for gain in LOSS]),
    ),
    "line of sight": (lambda: uplink(2, channel=channels.Rician(5)), 35, rician(10**3.5 / 2, 5, 2)),
    "no fading": (
        lambda: uplink(2, channel=channels.AWGN()),
        13,
        math.erfc(math.sqrt(10**1.3)) / 2,
    ),
    "real": (
        lambda: uplink(4, bits=1, channel=channels.RealGaussian()),
        50,
        craig(lambda s: (1 + s * 1e5) ** -2),
    ),
    "estimate error": (
        lambda: uplink(3, estimate_error=0.01),
        22,
        rayleigh(*[0.99 / (0.01 + 10**-2.2) / 2] * 3),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", EXACT)
def test_deep_tails_match_their_closed_forms(case):
    make, snr_db, truth = EXACT[case]
    ber = run(make(), snr_db, min_errors=150, max_blocks=65536, batch_size=4096)[0]
    assert truth < 1e-5 and ber.tally.weighted and not ber.doubtful
    assert holds(ber, truth, 0.2), (ber, truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    "channel",
    [
        channels.PathLoss([0, 6], channels.Kronecker(0.7, 0.5)),
        channels.PathLoss([3, 0], channels.Rician(2)),
        channels.RealGaussian(),
    ],
    ids=repr,
)
def test_each_kind_of_component_has_the_density_that_weighs_it(channel):
    """Half true draws and half from one component: the weights average 1 only if it is right."""
    mixture = importance.Mixture(uplink(3, 2, 2, channel=channel), 6.0)
    index = torch.arange(1, mixture.components).view(3, -1, 4)[:, 3]
    for component in index.flatten().tolist():
        shares = torch.zeros(mixture.components, dtype=torch.float64)
        shares[[0, component]] = 0.5
        _, log_ratios = mixture.draw(shares, 2000, stream(component, "test"), "test")
        weights = importance.weights_of(log_ratios(torch.arange(2000)), shares)
        assert weights.std() > 0.1 and weights.max() < 2.00001
        assert abs(weights.mean() - 1) < 4 * weights.std() / 2000**0.5, component


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "snr_db"),
    [
        (lambda: MIMOLink(2, 4, detector=GaBP(qam(4), iterations=5, front_end="qr")), 9),
        (lambda: MIMOLink(2, 3, detector=EP(qam(4), iterations=2), estimate_error=0.02), 15),
        (lambda: torchicc.pretrained("dirty_paper"), 7),
    ],
    ids=["GaBP", "EP", "ICC"],
)
def test_weighted_and_plain_draws_agree(make, snr_db):
    link = configure(make(), backend="tensor")
    sampler = PointSampler(link, snr_db, 8192, 1, "test")
    components = sampler.mixture.components
    sampler.shares = torch.full((components,), 0.75 / components, dtype=torch.float64)
    sampler.shares[0] += 0.25
    parts = sampler.tallies(8192, 0)
    for plain in run(link, snr_db, sampling="plain", max_blocks=24576, min_errors=10**6):
        tally = sum((part[plain.metric] for part in parts), Tally())
        value, low, high = tally.estimate(plain.metric)
        reach = math.hypot(high - low, plain.ci_high - plain.ci_low) / 2
        assert abs(value - plain.value) < 1.5 * reach
        assert reach < (0.7 if plain.metric == "mse" else 0.35) * value


@pytest.mark.slow
def test_about_95_percent_of_the_intervals_hold_the_truth():
    link, truth, points = uplink(2), rayleigh(*[1e5 / 2] * 2), []
    for seed in range(100):
        sampler = PointSampler(link, 50.0, 8192, seed, "test")
        if seed % 10 == 0:
            sampler.choose_proposal(4096)
            shares = sampler.shares
        sampler.shares = shares
        points.append(sampler.tallies(1024, 0)[0]["ber"].estimate("ber"))
    values, low, high = np.array(points).T
    assert 89 <= ((low <= truth) & (truth <= high)).sum() < 100
    assert values.mean() == pytest.approx(truth, rel=0.04)


def test_an_adaptation_run_that_sees_one_kind_of_error_starves_no_neighbour():
    shape, logs = (3, 11, 4), torch.zeros(100, 133)
    logs[:, 1:].view(100, *shape)[:, 0, 4, 2] = 12.0
    shares = adaptation.choose_shares(lambda *_: (logs, torch.eye(100, 1).double()), shape)
    table = shares[1:].view(shape)
    assert shares.sum() == pytest.approx(1) and shares[0] >= adaptation.TRUE_SHARE
    assert table[0, 4, 2] == table.max() > 0.25 and table[0, 5, 2] > 0.1
    assert table[:, 4:6].min() > 10 * table[:, 8].max() > 0


@pytest.mark.parametrize("real", [False, True])
def test_a_shift_of_all_slots_reaches_the_tail_of_their_mean(real):
    """The mean of white slots along one direction is Gaussian, so its tail has a closed form."""
    blocks, slots, like = 4000, 5, torch.empty(0, dtype=torch.float64)
    generator = stream(0, "test")
    noise = normal((blocks, slots, 3), like, generator=generator, real=real)
    hu = normal((1, 3), like, generator=generator, real=real).expand(blocks, 3)
    level = (25 / hu[0].norm() ** 2).expand(blocks)
    slot = torch.rand(blocks, generator=generator, dtype=torch.float64)
    raised = importance.raise_noise(noise, hu, level, torch.full((blocks,), 2), slot)
    logs = importance.noise_ratios(raised, hu[:, None], level[:1].float(), 4)[2, 0, 0]
    beyond = (raised.sum(1) @ hu[0].conj()).real / hu[0].norm() / slots**0.5 > 4.5
    truth = math.erfc(4.5 / 2**0.5 if real else 4.5) / 2
    assert float((beyond / logs.double().exp()).mean()) == pytest.approx(truth, rel=0.3, abs=0)


def test_the_adaptation_run_has_draws_of_its_own_and_the_run_stops_on_effective_errors():
    link, seen = uplink(2), []
    link.register_forward_pre_hook(lambda _, draw: seen.append(draw[0].propagation.noise))
    ber, ser = run(link, 40, min_errors=150, batch_size=512, max_blocks=10**5)
    assert 150 <= min(ber.effective_errors, ser.effective_errors) < 220 < ber.errors
    noise = torch.cat([w for w in seen if len(w) > 200]).flatten()
    assert len(noise) >= 2 * (ber.blocks + 4096) and len(noise.real.unique()) == len(noise)
    assert not link.channel._forward_hooks


def test_frequent_errors_get_the_plain_draws():
    assert run(uplink(2), -5) == run(uplink(2), -5, sampling="plain")


def test_a_batch_that_is_cut_keeps_each_weight_with_its_block():
    sampler = PointSampler(uplink(2), 50.0, 8192, 0, "test")
    sampler.choose_proposal(4096)
    (whole,) = sampler.tallies(1000, 0)
    sampler.part = 128
    assert sum(part["ber"].total for part in sampler.tallies(1000, 0)) == pytest.approx(
        whole["ber"].total, rel=1e-9, abs=0
    )
    sampler.mixture.most_blocks = 300
    assert sum(part["ber"].blocks for part in sampler.tallies(1000, 0)) == 1000


class Stronger(channels.Rayleigh):
    def draw(self, shape, generator, split):
        return 2 * normal(shape, self.like, generator=generator)

    def mean_gain(self, num_users):
        return 4 * super().mean_gain(num_users)


class Offering(Stronger):
    scatter = 2.0

    def proposal(self, shape, generator):
        return Proposal(scatter=self.scatter)


class Redrawn(Offering):
    def draw(self, shape, generator, split):
        return super().draw(shape, generator, split).conj()


class Renamed(channels.Rayleigh):
    pass


class Coin:
    def draw(self, snr_db, *, generator=None, split="test"):
        return (torch.rand(len(snr_db), generator=generator),)

    def __call__(self, draw):
        return Outcome({"bler": (draw[0] < 0.1).float()}, {})


def test_a_channel_of_the_user_offers_its_proposal():
    ber = run(uplink(2, channel=Offering()), 50)[0]
    assert holds(ber, rayleigh(*[1e5 / 2] * 2), 0.2)
    assert proposal_of(Renamed(), (1, 1, 2, 1), stream(0, "test")) == Proposal()


def test_a_proposal_with_another_law_is_refused():
    channel = Offering()
    channel.scatter = 1.8
    with pytest.raises(ValueError, match="does not have the law"):
        run(uplink(2, channel=channel), 50)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: uplink(2, channel=Stronger()), "Stronger, offers no proposal"),
        (lambda: uplink(2, channel=Redrawn()), "Redrawn, offers no proposal"),
        (lambda: uplink(2, channel=channels.PathLoss([3], Stronger())), "offers no proposal"),
        (lambda: uplink(2, slots=2, channel=channels.TimeVarying()), "changes within a block"),
        (Coin, "not a multi-antenna uplink"),
    ],
)
def test_without_a_proposal_a_link_says_so_and_is_plain(make, reason, caplog):
    assert run(make(), 15, max_blocks=500) == run(make(), 15, max_blocks=500, sampling="plain")
    assert caplog.text.count(reason) == 1


def test_a_recorded_channel_is_plain(tmp_path, caplog):
    np.save(tmp_path / "h.npy", normal((400, 2, 1), torch.empty(0), generator=stream(0, "h")))
    link = uplink(2, channel=channels.Recorded(tmp_path / "h.npy"))
    assert not run(link, 15, max_blocks=50)[0].tally.weighted
    assert "Recorded, offers no proposal" in caplog.text


def test_noise_that_a_link_shapes_itself_is_left_alone():
    class Noisier(MIMOLink):
        def draw_propagation(self, *arguments):
            drawn = super().draw_propagation(*arguments)
            return drawn._replace(noise=3 * drawn.noise)

    ber = run(Noisier(1, 1, detector=ZeroForcing()).double(), 80, max_blocks=16384)[0]
    assert holds(ber, rayleigh(1e8 / 18), 0.2)


@pytest.mark.parametrize("name", ["draw", "draw_propagation"])
def test_noise_is_left_alone_however_its_method_was_replaced(name, monkeypatch):
    def places(link):
        return importance.Mixture(link, 10.0).places

    original = getattr(MIMOLink, name)

    def replaced(*arguments, **options):
        return original(*arguments, **options)

    @functools.wraps(original)
    def wrapped(*arguments, **options):
        return original(*arguments, **options)

    assert places(type("Renamed", (MIMOLink,), {})(1, 2, 2)) == 4
    for method in (replaced, wrapped):
        assert places(type("Mine", (MIMOLink,), {name: method})(1, 2, 2)) == 1
    assigned = MIMOLink(1, 2, 2)
    vars(assigned)[name] = functools.partial(original, assigned)
    assert places(assigned) == 1
    monkeypatch.setattr(MIMOLink, name, replaced)
    assert places(MIMOLink(1, 2, 2)) == 1


def test_a_proposal_holds_only_for_the_law_that_its_class_saw():
    class Mixin:
        def proposal(self, shape, generator):
            return Proposal(scatter=2.0)

    class Mixed(Mixin, Stronger):
        pass

    class Remixed(channels.Rician):
        def _mix(self, sight, scatter):
            return sight

    def offer(channel):
        return proposal_of(channel, (1, 1, 2, 1), stream(0, "test"))

    assigned, hooked = channels.Rayleigh(), channels.Rayleigh()
    vars(assigned)["draw"] = Stronger().draw
    hooked.register_forward_hook(lambda module, arguments, h: 2 * h)
    assert offer(Mixed()) == Proposal(scatter=2.0)
    assert [offer(channel) for channel in (Remixed(2), assigned, hooked)] == [None] * 3


def test_error_patterns_are_distinct_directions_and_few():
    assert len(error_patterns(2, 5, real=False)) == 2 + 4
    assert len(error_patterns(3, 8, real=True)) >= 3 + 6
    assert len(error_patterns(200, 200, real=False)) == 200
    u = torch.tensor(error_patterns(2, 1, real=False))
    u = u / u.norm(dim=1, keepdim=True)
    assert 14 < len(u) <= 160 and ((u @ u.mH).abs() > 1 - 1e-5).sum() == len(u)


@pytest.mark.slow
def test_a_curve_stops_at_its_level_and_resumes_to_the_same_end():
    snrs, options = [60, 20, 30, 40, 50], {"max_blocks": 2048, "stop_below": {"BER": 1e-7}}
    points = run(uplink(2), snrs, **options)
    assert [p.snr_db for p in points if p.metric == "ber"] == [20, 30, 40]
    assert run(uplink(2), snrs, finished=points[:2], **options) == points
    assert run(uplink(2), snrs, finished=points, **options) == points


def test_a_level_holds_for_all_error_metrics_and_a_bound_must_be_below_it():
    def snrs(link, **options):
        points = run(link, [0, 30, 40], sampling="plain", max_blocks=200, **options)
        return sorted({p.snr_db for p in points})

    link = configure(ICCLink(), backend="tensor")
    assert snrs(link, stop_below={"ber": 0.5}) == [0]
    assert snrs(link, stop_below=0.15) == [0, 30]  # at 0 dB the MSE is below it, the BER not
    assert snrs(uplink(4), stop_below=1e-3) == [0, 30, 40]  # 200 blocks cannot show 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampling": "weighted"}, "sampling"),
        ({"stop_below": 0}, "above 0"),
        ({"stop_below": {"throughput": 0.5}}, "error metrics"),
        ({"stop_below": {"mse": 0.5}}, "needs mse, but link reports ber, ser"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(uplink(2), [0, 2], max_blocks=10, **options)
