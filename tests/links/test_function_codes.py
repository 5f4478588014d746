"""`AirCompLink` with a function code, against brute force, closed forms and published values."""

import itertools
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchicc
from torchicc import aircomp
from torchicc.aircomp import LearnedMap, MapCode, Spiral
from torchicc.channels import AWGN, Jakes, Rayleigh
from torchicc.links import AirCompLink, AnalogLink
from torchicc.results import plot_function_code
from torchicc.simulation import simulate


def aligned(users=3, slots=1, **options):
    return AirCompLink(users, 1, slots, **({"channel": AWGN(), "function": "max"} | options))


def blocks(link, count, snr_db):
    return link.draw(torch.full((count,), float(snr_db)), generator=torchicc.stream(0, "test"))


def mean_of(link, metric, count, snr_db):
    with torch.no_grad():
        return float(link(blocks(link, count, snr_db)).metrics[metric].mean())


def sent(link, draw):
    design = link.precode(draw.propagation.estimate, draw.propagation.noise_var, per_slot=True)
    return link.transmit(draw.values, design)


def spread(values):
    return values.amax(-1) - values.amin(-1)


def first_less_last(values):
    return values[..., 0] - values[..., -1]


@pytest.mark.parametrize("users", [1, 4, 7])
def test_the_statistics_are_numpys(users):
    values = torch.rand(9, users, generator=torchicc.stream(0, "values"), dtype=torch.float64)
    for function, expected in [
        (aircomp.Maximum(), np.max(values.numpy(), 1)),
        (aircomp.Minimum(), np.min(values.numpy(), 1)),
        (aircomp.Median(), np.median(values, 1)),
        (aircomp.Quantile(0.8), np.quantile(values, 0.8, 1)),
        (aircomp.TrimmedMean(0.3), stats.trim_mean(values, 0.3, 1)),
        (aircomp.Variance(), np.var(values.numpy(), 1)),
    ]:
        np.testing.assert_allclose(function(values)[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("function", "per_user"), [(spread, False), (spread, True), (first_less_last, False)]
)
def test_the_decoder_is_the_posterior_mean_over_all_tuples(function, per_user):
    levels, prior = torch.tensor([0.0, 1.0, 3.0]), torch.tensor([0.5, 0.3, 0.2]).double()
    source = aircomp.Levels(levels, [5, 3, 2])
    code = LearnedMap(per_user=per_user)
    link = aligned(3, 2, function=function, source=source, function_code=code).double()
    table = link.function_code.table(link.task).expand(3, -1, -1)
    tuples = torch.tensor(list(itertools.product(range(3), repeat=3)))
    points, exact = table[torch.arange(3), tuples].sum(1), function(levels[tuples]).double()
    y = torch.randn(5, 1, 2, dtype=torch.complex128, generator=torchicc.stream(0, "y"))
    weights = prior[tuples].prod(1) * (-(y - points).abs().square().sum(-1) / 0.4).exp()
    design = link.precode(torch.ones(1, 3, dtype=torch.complex128), 0.4)
    torch.testing.assert_close(link.receive(y, design)[:, 0, 0], weights @ exact / weights.sum(1))
    variance = np.cov(exact, aweights=prior[tuples].prod(1), ddof=0)
    metrics = link(blocks(link, 4, 0)).metrics
    torch.testing.assert_close(metrics["nmse"] * float(variance), metrics["mse"])


@pytest.mark.parametrize("snr_db", [-5, 15])
def test_the_network_decodes_a_gaussian_sum_as_the_closed_form_does(snr_db):
    source = aircomp.Continuous(torch.distributions.Normal(2.0, 3.0))
    link = aligned(function="sum", source=source, function_code=aircomp.NomographicMap())
    expected = 1 / (1 + 2 * 3 * 10 ** (snr_db / 10))
    assert mean_of(link, "nmse", 8192, snr_db) == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("peak_power", [None, 0.5, 3.0])
@pytest.mark.parametrize(
    "law",
    [
        {"num_levels": 5},
        {"source": aircomp.Levels([-1, 0, 7], [1, 8, 3])},
        {"source": aircomp.Continuous([0, 0, 0, 1, 2, 9])},
    ],
)
def test_a_map_sends_the_power_that_it_reports_and_keeps_both_limits(law, peak_power):
    link = aligned(3, 2, function_code=Spiral(4.0), peak_power=peak_power, **law)
    power = sent(link, blocks(link, 30_000, 10)).abs().square()
    mean, peak = link.function_code.power(link.task), link.function_code.peak(link.task)
    assert float(power.mean()) == pytest.approx(float(mean), rel=0.03)
    assert float(power.max()) == pytest.approx(float(peak), rel=0.02)
    assert max(float(mean), float(peak) / (peak_power or np.inf)) == pytest.approx(1, rel=1e-5)


def test_the_users_of_a_weighted_sum_share_one_scale():
    function = aircomp.WeightedSum([1, 2, 4])
    link = aligned(function=function, num_levels=3, function_code=aircomp.NomographicMap())
    assert link.function_code.power(link.task).tolist() == pytest.approx([1 / 16, 1 / 4, 1])
    assert mean_of(link, "nmse", 256, 40) < 1e-6


class Probe(nn.Module):
    """A plain module as a whole code: it sends its value as a phase, and keeps what it is told."""

    def __init__(self, amplitude=1.0):
        super().__init__()
        self.amplitude = amplitude

    def encode(self, task, values, noise_var):
        self.told = noise_var
        self.symbols = self.amplitude * torch.exp(2j * torch.pi * values).repeat(1, 1, 2)
        return self.symbols

    def decode(self, task, sums, noise_var):
        assert noise_var is self.told
        self.error = sums - self.symbols.sum(-2)
        return sums.real[..., :1, None]


@pytest.mark.parametrize(
    "options",
    [
        {"channel": AWGN(), "max_phase_deg": 40},
        {"channel": Rayleigh(), "precoder": aircomp.FullPower()},
        {"channel": Rayleigh(), "estimate_error": 0.2, "num_antennas": 3, "max_phase_deg": 20},
        {"channel": Jakes(doppler=0.1), "precoder": aircomp.TruncatedInversion(threshold=0.2)},
    ],
)
def test_the_effective_noise_is_the_variance_of_all_that_disturbs_the_sums(options):
    code = Probe()
    link = AirCompLink(6, num_slots=2, function="max", function_code=code, **options)
    mean_of(link, "nmse", 4096, 15)
    assert float((code.error.abs().square() / code.told).mean()) == pytest.approx(1, rel=0.05)


def test_a_code_that_sends_too_much_is_named():
    with pytest.warns(UserWarning, match="more than the mean power"):
        mean_of(aligned(3, 2, function_code=Probe(1.2)), "nmse", 64, 0)


@pytest.mark.parametrize("num_levels", [4, None])
def test_a_receiver_that_hears_nobody_guesses_the_mean(num_levels):
    precoder = aircomp.TruncatedInversion(threshold=1e6)
    link = aligned(num_levels=num_levels, channel=Rayleigh(), precoder=precoder)
    assert mean_of(link, "nmse", 4096, 10) == pytest.approx(1, rel=0.08)


def test_send_gives_a_stack_entry_by_entry_and_each_has_its_nmse():
    link = aligned(3, 2, function=["max", "median", spread], num_levels=4, value_range=(2, 5))
    values = 2.0 + torch.randint(4, (3, 5, 7), generator=torchicc.stream(0, "values"))
    exact = torch.stack(
        (values.amax(0), values.median(0).values, spread(values.movedim(0, -1))), -1
    )
    torch.testing.assert_close(link.send(values, 50).function, exact, atol=1e-3, rtol=0)
    assert link.send(values[:, :0], 50).function.shape == (0, 7, 3)
    metrics = link(blocks(link, 8, 0)).metrics
    parts = metrics["max_nmse"] + metrics["median_nmse"] + metrics["spread_nmse"]
    torch.testing.assert_close(metrics["nmse"], parts / 3)


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("beside_data", [False, True])
def test_each_interval_allows_for_a_wrong_level_that_was_not_seen(scale, beside_data):
    """Of two users' bits, the maximum has the variance 3/16, and the median 1/8 in steps of 1/2."""
    task = {"function": ["max", "median"], "num_levels": 2, "value_range": (0, scale)}
    link = aligned(2, **task)
    if beside_data:
        link = AnalogLink(num_users=2, time_division=True, **task)
    points = simulate({"": link}, [50], min_blocks=64, max_blocks=64, progress=False)
    upper_ends = {point.metric: point.ci_high for point in points}
    unseen_rate = -np.log(0.025) / 64
    costs = {"max_nmse": 16 / 3, "median_nmse": 2, "nmse": 11 / 3, "mse": 5 / 8 * scale**2}
    for metric, cost in costs.items():
        assert upper_ends[metric] == pytest.approx(unseen_rate * cost, rel=1e-2)


def test_forward_and_send_take_a_subclasss_transmit_and_receive():
    class Doubled(AirCompLink):
        def transmit(self, values, precoding):
            return super().transmit(values.new_ones(values.shape), precoding)

        def receive(self, y, precoding):
            return 2 * super().receive(y, precoding)

    link = Doubled(3, channel=AWGN(), function="max", num_levels=2)
    assert link.send(torch.zeros(3, 2), 60).function.tolist() == pytest.approx([2, 2], abs=1e-4)
    draw = blocks(link, 4, 60)
    assert float(link(draw._replace(values=0 * draw.values)).metrics["mse"][0]) == pytest.approx(4)


@pytest.mark.parametrize(
    "options", [{"num_levels": 4}, {"num_levels": 4, "peak_power": 1.5}, {"num_levels": None}]
)
def test_the_gradient_passes_through_the_scaling_and_the_decoder(options):
    code = MapCode(LearnedMap(), aircomp.PosteriorMean(num_cells=8))
    link = aligned(function_code=code, channel=Rayleigh(), **options).double()
    draw, weight = blocks(link, 16, 10), code.encoder.offset
    direction = torch.randn(weight.shape, generator=torchicc.stream(0, "d"), dtype=weight.dtype)
    weight.data += 0.05 * direction.flip(1)
    link(draw).losses["function"].sum().backward()
    losses = []
    for step in (1e-8, -2e-8):
        weight.data += step * direction
        losses.append(link(draw).losses["function"].sum().item())
    expected = (losses[0] - losses[1]) / 2e-8
    assert float((weight.grad * direction).sum()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_own_networks_and_an_own_function_are_saved_and_loaded(tmp_path):
    encoder = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 2))
    source = aircomp.Continuous(torch.distributions.Beta(2.0, 5.0))
    for code in (encoder, MapCode(LearnedMap(Spiral()), nn.Linear(3, 1))):
        link = aligned(function=spread, source=source, function_code=code, peak_power=2)
        draw = blocks(link, 8, 10)
        link(draw).losses["function"].sum().backward()
        for weight in code.parameters():
            weight.data -= 0.01 * weight.grad
        torchicc.save(link, tmp_path / "link.pt")
        loaded = torchicc.load(tmp_path / "link.pt", allow=[spread])
        torch.testing.assert_close(loaded(draw).metrics, link(draw).metrics)


def test_a_learned_map_keeps_its_start_in_its_file(tmp_path, monkeypatch):
    start = aircomp.Annealed(starts=2, steps=5)
    link = aligned(3, 3, num_levels=3, function_code=LearnedMap(start))
    table = link.function_code.table(link.task)
    torchicc.save(link, tmp_path / "link.pt")
    monkeypatch.setattr(aircomp.Annealed, "forward", None)
    loaded = torchicc.load(tmp_path / "link.pt")
    torch.testing.assert_close(loaded.function_code.table(loaded.task), table)


def test_the_max_min_design_finds_the_best_map_of_three_levels():
    link = aligned(2, num_levels=3, function_code=aircomp.MaxMin(starts=4, steps=150))
    sets = torch.tensor(list(itertools.combinations_with_replacement(range(3), 2)))
    gaps = (sets.amax(1)[:, None] - sets.amax(1)).abs()

    def least_ratio(tables):
        sums = tables[..., sets].sum(-1)
        distances = (sums[..., None] - sums[..., None, :]).abs().square()
        return (distances / gaps)[..., gaps > 0].amin(-1)

    # Up to a shift, a turn and the scale, a map of three levels is 0, 1 and one more point.
    third = torch.complex(*torch.meshgrid(*[torch.linspace(-4, 4, 161)] * 2, indexing="ij"))
    tables = torch.stack((0 * third, 1 + 0 * third, third), -1)
    tables = (tables - tables.mean(-1, keepdim=True)) / tables.std(-1, correction=0, keepdim=True)
    designed = least_ratio(link.function_code.table(link.task)[0, :, 0])
    assert float(designed) == pytest.approx(float(least_ratio(tables).max()), rel=0.03)


@pytest.mark.parametrize("encoder", [aircomp.TypeBased(), aircomp.Orthogonal()])
def test_with_enough_slots_the_histogram_and_own_axes_are_exact(encoder):
    link = aligned(4, 2, function="median", num_levels=4, function_code=encoder)
    assert mean_of(link, "nmse", 512, 35) < 1e-6


def test_cosines_are_stretched_around_their_centre():
    table = aircomp.Cosines(frequency=2.0, centre=0.5)(aligned(num_levels=3).task)
    torch.testing.assert_close(table, torch.tensor([[0.0, -1.0]] * 3))  # at -1/2, 1/2 and 3/2


@pytest.mark.parametrize("slots", [2, 5])
def test_time_division_gives_each_user_its_own_slots_and_the_energy_of_the_block(slots):
    encoder = aircomp.TimeDivision(Spiral(growth=0.0, turns=0.75))  # QPSK
    link = aligned(2, slots, num_levels=4, function_code=encoder)
    power = link.function_code.table(link.task).abs().square()  # [K, n, T]
    expected = torch.zeros(2, 4, slots)
    expected[0, :, 0::2] = expected[1, :, 1::2] = slots / np.ceil(slots / 2)
    torch.testing.assert_close(power, expected)
    assert mean_of(link, "nmse", 256, 20) < 1e-6


@pytest.mark.slow
def test_annealing_beats_a_spiral():
    spiral = aligned(4, num_levels=6, function="median", function_code=Spiral(0.0, 0.6))
    code = aircomp.Annealed(starts=4, steps=150)
    annealed = aligned(4, num_levels=6, function="median", function_code=code)
    assert mean_of(annealed, "nmse", 8192, 16) < 0.7 * mean_of(spiral, "nmse", 8192, 16)


@pytest.mark.slow
def test_the_knots_follow_the_maximum_of_many_users():
    link = aligned(100, 2, function_code=aircomp.Bumps(centre=0.7, span=0.7))
    values = torch.rand(100, 512, generator=torchicc.stream(0, "values"))
    with torch.no_grad():
        error = link.send(values, 15).function - values.amax(0)
    assert error.square().mean() < 0.05 / 100**2  # the maximum's variance is 1/K²


def test_the_plot_shows_the_map_and_the_sums_of_each_slot():
    link = aligned(3, 2, num_levels=4)
    panels = plot_function_code(link, 60).axes
    table = link.function_code.table(link.task)[0]
    np.testing.assert_allclose(
        panels[4].collections[0].get_offsets(), torch.view_as_real(table[:, 1])
    )
    sums = torch.view_as_complex(torch.tensor(panels[2].collections[0].get_offsets().data))
    possible = table[torch.tensor(list(itertools.product(range(4), repeat=3))), 0].sum(1)
    assert (sums[:, None] - possible).abs().amin(1).max() < 0.01


def test_a_first_call_in_inference_mode_does_not_spoil_training():
    link = aligned(5, num_levels=3, value_range=(1, 7), function_code=LearnedMap())
    with torch.inference_mode():
        link(blocks(link, 2, 0))
    link(blocks(link, 8, 0)).losses["function"].sum().backward()
    assert link.function_code.encoder.offset.grad.abs().sum() > 0


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "published"), [(0, 1.955e-2), (10, 2.484e-3), (20, 2.684e-4)])
def test_the_published_variance_code(snr_db, published):
    code = MapCode(aircomp.Parabola(), aircomp.Inversion())
    link = aligned(4, function="variance", value_range=(-1, 1), peak_power=1, function_code=code)
    assert mean_of(link, "mse", 100_000, snr_db) == pytest.approx(published, rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"function": None, "num_levels": 4}, "give a function too"),
        ({"function": "largest"}, "must be one of max"),
        ({"function": torch.max}, "reduce over the last axis"),
        ({"function": lambda values: 0 * values[..., 0]}, "constant"),
        ({"function": "product", "value_range": (1e9, 2e9)}, "must be finite"),
        ({"source": aircomp.Levels([0, 1]), "num_levels": 4}, "levels of its own"),
        ({"function_code": nn.Linear(1, 3)}, r"encoder must map .* \[n, 2\]"),
        ({"function_code": MapCode(decoder=nn.Linear(3, 2))}, "decoder must map"),
        ({"function_code": aircomp.Orthogonal()}, "need num_slots=2"),
        ({"function_code": aircomp.TimeDivision()}, "need num_slots=3"),
        ({"function_code": aircomp.MaxMin()}, "needs discrete levels"),
        ({"function_code": MapCode(decoder=aircomp.Inversion())}, "nomographic"),
        ({"function": "mean", "function_code": MapCode(None, aircomp.Inversion())}, "linear in"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mean_of(aligned(**options), "nmse", 2, 0)


def test_values_outside_the_range_and_late_changes_are_refused():
    link = aligned(num_levels=4, function_code=LearnedMap())
    with pytest.raises(ValueError, match=r"value_range \[0, 1\], got 1.5"):
        link.send(torch.tensor([0.0, 1.5, 1.0]), 10)
    with pytest.raises(ValueError, match="build a new"):
        link.function = "min"
    with pytest.raises(ValueError, match="build a new"):
        link.num_levels = 5
    with pytest.raises(ValueError, match="build a new"):
        aligned(num_levels=5, function_code=link.function_code)


def test_a_function_whose_setting_changes_gets_a_new_decoder():
    rank = [0]

    def ranked(values):
        return values.sort().values[..., rank[0]]

    link = aligned(3, 2, function=ranked, num_levels=4)
    assert mean_of(link, "nmse", 256, 5) > 0
    rank[0] = 2
    expected = mean_of(aligned(3, 2, num_levels=4), "nmse", 256, 5)
    assert mean_of(link, "nmse", 256, 5) == pytest.approx(expected)


def test_an_offset_does_not_hide_that_the_order_of_the_users_counts():
    link = aligned(function=lambda values: values[..., 0], num_levels=3, value_range=(2e4, 2e4 + 1))
    ratio = mean_of(link, "mse", 16, 0) / mean_of(link, "nmse", 16, 0)
    assert ratio == pytest.approx(1 / 6, rel=0.01)


def test_a_variance_that_rare_sets_carry_is_named_or_refused():
    def rarely_one(values):
        return (values[..., 0] < 1e-4).float()

    with pytest.warns(UserWarning, match="rare sets"):
        mean_of(aligned(1, function=rarely_one), "nmse", 2, 0)
    with pytest.raises(ValueError, match="all but constant"):
        mean_of(aligned(200, num_levels=2), "nmse", 2, 0)


@pytest.mark.slow
def test_a_max_min_design_beyond_the_memory_is_refused():
    with pytest.raises(ValueError, match="use fewer levels"):
        mean_of(aligned(1, num_levels=4096, function_code=aircomp.MaxMin()), "nmse", 2, 0)


def test_send_says_when_values_do_not_follow_the_source():
    link, generator = torchicc.pretrained("maximum"), torchicc.stream(0, "values")
    with warnings.catch_warnings(action="error"):
        link.send(torch.randint(8, (4, 64), generator=generator) / 7, 15)
    with pytest.warns(UserWarning, match="times the power"):
        assert link.send(torch.ones(4, 64), 15).power.min() > 2
    many = aligned(8, 2, function_code=MapCode(decoder=aircomp.PosteriorMean(32)))
    with pytest.warns(UserWarning, match="error floor.*as its source"):
        many.send(0.1 * torch.rand(8, 64, generator=generator), 60)
