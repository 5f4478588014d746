"""Pilots and a code around the three uplinks."""

import math

import pytest
import torch
from torch import nn

import torchicc
from torchicc import stream
from torchicc.aircomp import JointMMSE, Product, Stack, Sum
from torchicc.channels import Jakes, PathLoss, RealGaussian, TimeVarying
from torchicc.coding import LDPC, BeliefPropagation, wifi_ldpc
from torchicc.detection import (
    EP,
    LMMSE,
    BilinearGaBP,
    DataAidedEstimator,
    LMMSEEstimator,
    LSEstimator,
)
from torchicc.links import (
    AnalogLink,
    BlockReceiver,
    DirtyPaper,
    ICCLink,
    MIMOLink,
    Observation,
    PaperReceiver,
    Pilots,
    Superposition,
    Turbo,
    TwoStageReceiver,
    learnable_pilots,
    pilot_sequences,
)
from torchicc.modulation import qam
from torchicc.streams import integers, normal

HAMMING = LDPC([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])
WIFI = wifi_ldpc(648)


def draw(link, snr_db, blocks):
    return link.draw(torch.full((blocks,), float(snr_db)), generator=stream(0, "test"))


@torch.no_grad()
def blocks(link, snr_db, count):
    return link.eval()(draw(link, snr_db, count)).metrics


def means(link, snr_db, count):
    return {name: values.mean().item() for name, values in blocks(link, snr_db, count).items()}


def ep(order=4):
    return EP(qam(order), 3, damping=0.5, min_precision=0.5)


class Plain(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = LMMSE(qam(4))

    def forward(self, y, h, noise_var):
        return self.inner(y, h, noise_var).llr


class PlainWithPrior(Plain):
    def forward(self, y, h, noise_var, prior=None):
        return self.inner(y, h, noise_var, prior=prior).llr


@pytest.mark.slow
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(("users", "count"), [(3, 3), (3, 7), (8, 6), (3, 2), (8, 4)])
def test_sequences_are_orthogonal_or_near_the_welch_bound(users, count, real):
    x = pilot_sequences(users, count, real=real)
    gram = (x @ x.mH).abs() / count
    torch.testing.assert_close(gram.diagonal(), torch.ones(users).double())
    welch = math.sqrt(max(users - count, 0) / (count * (users - 1)))
    assert gram.fill_diagonal_(0).max() <= (1.2 if real else 1.06) * welch + 1e-12
    assert x.is_complex() != real


@pytest.mark.parametrize("boost", [0.3, 4.0])
@pytest.mark.parametrize("make", [MIMOLink, ICCLink, AnalogLink])
def test_pilots_count_in_the_power_and_in_the_rate(make, boost):
    pilots = Pilots(3 * normal((2, 4), torch.empty(0)), boost=boost, slots=[17, 0, 5, 6])
    link = make(2, 3, 14, num_pilots=4, pilots=pilots, code=HAMMING)
    assert link.bits_per_block == 16 and link.rate == 16 / 18
    drawn = draw(link, 0, 3000)
    values = {MIMOLink: lambda: [], AnalogLink: lambda: [drawn.values]}
    values = values.get(make, lambda: [link.values[drawn.computing]])()
    power = link.transmit(link.bits_of(drawn), *values).abs().square().mean(0)
    torch.testing.assert_close(power.mean(1), torch.ones(2), rtol=0.02, atol=0)
    share = power[:, [17, 0, 5, 6]].sum() / power.sum()
    assert share.item() == pytest.approx(4 * boost / (4 * boost + 14), rel=0.02)


def test_the_channel_error_is_the_closed_form_under_boost_and_path_loss():
    channel, pilots = PathLoss([0, 6]), Pilots(boost=2)
    link = ICCLink(2, 4, 6, num_pilots=3, pilots=pilots, channel=channel)
    gain, energy = channel.mean_gain(2), 3 * 2 * 9 / 12
    expected = (1 / (1 / gain + energy / 10**-0.3)).sum() / gain.sum()
    assert means(link, 3, 3000)["channel_nmse"] == pytest.approx(expected.item(), rel=0.03)


@torch.no_grad()
def test_the_error_variance_reaches_the_detector_so_its_llrs_are_calibrated():
    link = MIMOLink(4, 8, 4, num_pilots=3, detector=LMMSE(qam(4)))
    drawn = draw(link, 20, 2000)
    y, _, noise_var = link.propagate(link.transmit(bits := link.bits_of(drawn)), drawn.propagation)
    llr = link.receive(y, noise_var=noise_var).llr
    ber = ((llr > 0) != bits).float().mean().item()
    assert ber > 0.03 and torch.sigmoid(-llr.abs()).mean().item() == pytest.approx(ber, rel=0.15)


def test_soft_symbols_resolve_fewer_pilots_than_users():
    def link(detector, **options):
        options |= {"transmitter": Superposition(split=0.04), "pilots": Pilots(boost=2)}
        return ICCLink(8, 16, 26, num_pilots=6, receiver=BlockReceiver(detector), **options)

    alone = means(link(ep()), 4, 32)
    assert alone["ber"] == pytest.approx(8.5e-2, rel=0.2) and alone["mse"] > 0.8
    for joint in (link(ep(), estimator=DataAidedEstimator(6)), link(BilinearGaBP(damping=0.9))):
        found = means(joint, 4, 32)
        assert found["ber"] < 3e-3 and found["mse"] < 0.3 and found["channel_nmse"] < 0.025


def test_tracking_beats_interpolating_which_beats_holding():
    def link(**options):
        options = {"detector": ep(), "channel": Jakes(doppler=0.01)} | options
        return MIMOLink(4, 8, 52, num_pilots=12, pilots=Pilots(groups=3), **options)

    held = means(link(estimator=LMMSEEstimator(hold=True)), 9, 32)
    between, known = means(link(), 9, 32), means(link(known_channel=True), 9, 32)
    assert held["ber"] > 5 * between["ber"] and "channel_nmse" not in known
    for tracked in (link(estimator=DataAidedEstimator(2)), link(detector=BilinearGaBP(qam(4), 5))):
        found = means(tracked, 9, 32)
        assert found["channel_nmse"] < between["channel_nmse"] / 2
        assert known["ber"] < found["ber"] < between["ber"]


@pytest.mark.slow
def test_turns_of_detection_and_decoding_give_the_reference_word_error_rates():
    # From a separate implementation at 11 dB: 0.53, 0.13 and 0.018 after 1, 2 and 4 turns.
    detector = EP(qam(16), 5, damping=0.3, min_precision=0.5)
    for turns, (low, high) in {1: (0.42, 0.64), 2: (0.05, 0.22), 4: (0, 0.05)}.items():
        link = MIMOLink(8, 8, 162, detector=detector, code=WIFI, turbo=Turbo(turns))
        assert low <= means(link, 11, 48)["bler"] <= high


def test_the_code_ends_the_floor_of_the_analog_link():
    def mse(**options):
        return blocks(AnalogLink(8, 16, 324, receiver=TwoStageReceiver(ep()), **options), 30, 8)

    coded, bound = (mse(code=WIFI, turbo=Turbo(1), known_data=known) for known in (False, True))
    assert not coded["bler"].any() and mse()["mse"].mean() > 5 * bound["mse"].mean()
    torch.testing.assert_close(coded["mse"], bound["mse"], rtol=0.01, atol=0)


def test_decoded_data_serve_as_pilots():
    estimator, turbo = DataAidedEstimator(0), Turbo(2)
    link = MIMOLink(2, 8, 324, num_pilots=2, estimator=estimator, code=WIFI, turbo=turbo)
    found = means(link, 8, 16)
    assert found["bler"] == 0
    assert found["channel_nmse"] == pytest.approx(2 * 10**-0.8 / 326, rel=0.2)


def test_a_plain_module_that_takes_a_prior_is_as_good_as_the_detector_inside_it():
    links = [
        MIMOLink(3, 3, 7, detector=d, code=HAMMING, turbo=Turbo(2))
        for d in (PlainWithPrior(), LMMSE(qam(4)))
    ]
    own, ours = (link(draw(link, 3, 20)).losses["data"] for link in links)
    torch.testing.assert_close(own, ours)
    assert MIMOLink(3, 3, 7, detector=Plain(), code=HAMMING).turbo.turns == 1


@torch.no_grad()
def test_stacking_slots_is_the_same_combiner():
    receiver, like = TwoStageReceiver(LMMSE(qam(4))), torch.empty(0, dtype=torch.float64)
    y, h, mean, doubt = (
        normal(shape, like, generator=stream(0, "", step=index))
        for index, shape in enumerate([(2, 3, 5), (2, 5, 3, 4), (2, 5, 4), (2, 5, 4)])
    )
    seen, weights = Observation(y, h, like.new_tensor([0.1, 2])), torch.eye(4).double()
    arguments = seen, Superposition().double(), mean, doubt.abs(), weights
    torch.testing.assert_close(
        receiver.combine(*arguments, stack=True), receiver.combine(*arguments)
    )


def joint():
    return BilinearGaBP(qam(4), 4)


def weak(**options):
    return Superposition(split=0.02, **options)


COMBINATIONS = {
    "mimo, least squares": lambda **o: MIMOLink(estimator=LSEstimator(), **o),
    "mimo, joint": lambda **o: MIMOLink(detector=joint(), **o),
    "mimo, plain": lambda **o: MIMOLink(detector=Plain(), estimator=DataAidedEstimator(1), **o),
    "mimo, real": lambda **o: MIMOLink(
        constellation=qam(2), estimator=DataAidedEstimator(1), **o | {"channel": RealGaussian()}
    ),
    "mimo, bound": lambda **o: MIMOLink(known_channel=True, known_interference=True, **o),
    "paper": lambda **o: ICCLink(estimator=DataAidedEstimator(1), **o),
    "dither, joint": lambda **o: ICCLink(
        transmitter=DirtyPaper(dither=True), receiver=BlockReceiver(joint()), **o
    ),
    "two stages, joint": lambda **o: ICCLink(
        transmitter=weak(), receiver=TwoStageReceiver(joint()), **o
    ),
    "analog, roles": lambda **o: AnalogLink(
        transmitter=weak(roles=["both", "data", "both"]), estimator=DataAidedEstimator(2), **o
    ),
    "analog, joint": lambda **o: AnalogLink(
        transmitter=weak(), receiver=TwoStageReceiver(joint()), **o
    ),
    "analog, components": lambda **o: AnalogLink(
        transmitter=weak(),
        function=Stack([Sum(), Product()]),
        value_range=[0.5, 1.5],
        estimator=DataAidedEstimator(1),
        **o,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("everything", [False, True])
@pytest.mark.parametrize("make", COMBINATIONS.values(), ids=COMBINATIONS)
def test_stages_compose_learn_and_survive_saving(make, everything, tmp_path):
    options = {"num_users": 3, "num_antennas": 12, "num_slots": 14, "num_pilots": 6}
    if everything:
        turbo = Turbo(2, decoder=BeliefPropagation(3))
        options |= {"code": HAMMING, "turbo": turbo, "channel": Jakes(doppler=0.001)}
    link = make(pilots=Pilots(boost=2, groups=2), **options)
    found = means(link, 45, 6)
    assert found["ber"] == 0 and found.get("mse", 0) < 0.03 and found.get("channel_nmse", 0) < 0.01
    torchicc.save(link, tmp_path / "link.pt")
    assert means(torchicc.load(tmp_path / "link.pt", allow=[Plain]), 45, 6) == found
    torchicc.execution.configure(link, backend="tensor")
    loss = sum(value.sum() for value in link.train()(draw(link, -3, 3)).losses.values())
    if not isinstance(getattr(link, "receiver", None), PaperReceiver):  # which passes no gradient
        loss.backward()
        assert link.pilots.boost.raw.grad != 0
        assert all(p.grad.isfinite().all() for p in link.parameters() if p.grad is not None)


@pytest.mark.slow
def test_the_gradients_of_the_pilots_and_of_the_turns_are_exact():
    link = MIMOLink(
        *(3, 4, 7),
        detector=LMMSE(qam(4)),
        num_pilots=2,
        pilots=learnable_pilots(3, 2),
        estimator=DataAidedEstimator(1, damping=0.8),
        code=HAMMING,
        turbo=Turbo(2, decoder=BeliefPropagation(2, trainable=False)),
    )
    link = torchicc.execution.configure(link.double(), backend="tensor")
    drawn = draw(link, 5, 4)
    names, values = zip(
        *((n, p) for n, p in link.named_parameters() if p.requires_grad), strict=True
    )

    def loss(*parameters):
        given = dict(zip(names, parameters, strict=True))
        return torch.func.functional_call(link, given, (drawn,)).losses["data"].sum()

    assert all(g.abs().sum() > 0 for g in torch.autograd.grad(loss(*values), values))
    assert torch.autograd.gradcheck(loss, values, fast_mode=True)


@torch.no_grad()
@pytest.mark.parametrize("make", [MIMOLink, ICCLink, AnalogLink])
def test_send_carries_any_payload_at_the_stated_power(make):
    options = {"transmitter": weak()} if make is AnalogLink else {}
    link = make(2, 8, 14, num_pilots=4, pilots=Pilots(boost=3), code=HAMMING, **options)
    bits, values = torch.zeros(2, 1001), torch.tensor([[1.0], [-1.0]]).expand(2, 70) * 50
    payload = [bits] if make is MIMOLink else [bits, values.abs()]
    out = link.send(*payload, 50.0, generator=stream(0, "send"))
    assert (out.llr < 0).all() and out.power.max().item() == pytest.approx(1, abs=0.04)
    if make is not MIMOLink:
        torch.testing.assert_close(out.function, torch.full((70,), 100.0), rtol=0.05, atol=0)


@torch.no_grad()
def test_receive_estimates_your_channel_or_takes_it():
    link = MIMOLink(2, 6, 5, num_pilots=4, pilots=Pilots(boost=2, groups=2))
    bits = integers(2, (7, 2, 10), torch.empty(0), generator=stream(0, "bits"))
    h = 1e-4 * normal((7, 6, 2), torch.empty(0), generator=stream(0, "h"))
    y = (h @ link.transmit(bits)).numpy()
    for out in (link.receive(y, noise_var=1e-12, gain=1e-8), link.receive(y, h, 1e-12)):
        assert torch.equal(out.llr > 0, bits.bool())
        torch.testing.assert_close(out.channel[:, 0], h, rtol=1e-3, atol=0)
    with pytest.raises(TypeError, match="by name"):
        link.receive(y, 0.1)
    with pytest.raises(ValueError, match=r"P \+ T"):
        link.receive(y[..., 4:], noise_var=0.1)
    with pytest.raises(ValueError, match="h must be given"):
        MIMOLink(2, 6, 9).receive(y, noise_var=0.1)


def test_a_channel_without_memory_leaves_the_pilots_useless_and_the_receiver_knows_it():
    link = MIMOLink(2, 4, 6, num_pilots=2, channel=TimeVarying(), estimator=DataAidedEstimator(1))
    found = link(draw(link, 20, 50))
    assert found.metrics["channel_nmse"].mean().item() == pytest.approx(1, abs=0.1)
    torch.testing.assert_close(found.losses["data"], torch.ones(50))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MIMOLink(detector=joint()), "num_pilots"),
        (lambda: ICCLink(pilots=Pilots()), "num_pilots"),
        (lambda: ICCLink(known_channel=True), "num_pilots"),
        (lambda: AnalogLink(estimator=LSEstimator()), "num_pilots"),
        (lambda: MIMOLink(num_pilots=4, estimate_error=0.1), "estimate_error"),
        (lambda: MIMOLink(num_pilots=4, estimator=LSEstimator()), "a pilot for each"),
        (lambda: MIMOLink(num_pilots=4, detector=joint(), estimator=LMMSEEstimator()), "keep one"),
        (lambda: MIMOLink(num_pilots=4, known_interference=True), "known_channel"),
        (lambda: AnalogLink(num_pilots=8, precoder=JointMMSE()), "precoder"),
        (lambda: ICCLink(num_pilots=4, pilots=learnable_pilots(2, 3)), "sequences"),
        (lambda: ICCLink(num_pilots=2, pilots=Pilots(groups=3)), "groups"),
        (lambda: ICCLink(num_pilots=2, pilots=Pilots(slots=[0, 7])), "slots"),
        (lambda: ICCLink(code=WIFI), "num_slots to 324"),
        (lambda: ICCLink(turbo=Turbo()), "needs a code"),
        (lambda: MIMOLink(2, 2, 7, detector=Plain(), code=HAMMING, turbo=Turbo(2)), "no prior"),
        (lambda: setattr(ICCLink(2, 5, 7), "code", HAMMING), "new link"),
        (lambda: Pilots(boost=0), "boost"),
    ],
)
def test_what_makes_no_sense_is_refused_when_built(make, message):
    with pytest.raises(ValueError, match=message):
        make()
