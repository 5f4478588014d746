"""`torchicc.aggregate`: the weighted mean of whole models."""

import math

import numpy as np
import pytest
import torch
from torch import nn

from torchicc import aggregate, links, stream
from torchicc.aircomp import Stack, Sum, UniformForcing
from torchicc.channels import AWGN
from torchicc.links import AirCompLink, AnalogLink, aggregation

WEIGHTS = [1, 2, 5]


def clean(users=3):
    return AirCompLink(users, 1, 16, precoder=UniformForcing(), channel=AWGN())


def trained(seed):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Conv2d(2, 5, 3), nn.BatchNorm2d(5), nn.Flatten(), nn.Linear(20, 3))
    for _ in range(1 + 3 * seed):
        model(torch.randn(8, 2, 4, 4))
    return model.to(memory_format=torch.channels_last)


def exact(tensors):
    return sum(weight * x for weight, x in zip(WEIGHTS, tensors, strict=True)) / sum(WEIGHTS)


@pytest.mark.parametrize(
    ("link", "tolerance"),
    [
        (clean(), 1e-5),
        (AnalogLink(3, 8, 1), 1e-3),
        (AnalogLink(3, 8, 1, function="mean", value_range=(0, 1)), 1e-3),
        (links.AnalogAirComp(3), 1e-5),
        (links.DigitalAirComp(3, digits=12, coded=False), 1e-3),
    ],
)
@torch.no_grad()
def test_state_dicts_give_their_weighted_mean_through_any_link_for_sums(link, tolerance):
    states = [trained(seed).state_dict() for seed in range(3)]
    mean = aggregate(link, states, math.inf, WEIGHTS)
    assert type(mean) is type(states[0]) and mean._metadata == states[0]._metadata
    assert mean.pop("1.num_batches_tracked") == round((1 + 2 * 4 + 5 * 7) / 8)
    expected = {name: exact([state[name] for state in states]) for name in mean}
    torch.testing.assert_close(dict(mean), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("payload", [2**23, 21])
def test_every_kind_of_entry_comes_back_as_it_was_given(payload, monkeypatch):
    monkeypatch.setattr(aggregation, "_PAYLOAD", payload)

    def model(client):
        x = torch.randn(4, 5, generator=stream(client, "model"))
        arrays = [x.numpy()[::-1], x.double().numpy().T, x.half().numpy(), np.float32(client)]
        return {
            "numpy": arrays,
            "torch": (x.bfloat16(), x.half(), x.double(), torch.complex(x, -x.flip(0)).conj()),
            "edges": [x[0, 0], x[:0], torch.ones(3)],
            "plain": [None, "adam", 3],
        }

    models = [model(client) for client in range(3)]
    mean = aggregate(clean(), models, math.inf, torch.tensor(WEIGHTS))
    assert mean.pop("plain") == [None, "adam", 3]
    for key, entries in mean.items():
        assert type(entries) is type(models[0][key])
        for found, *given in zip(entries, *(m[key] for m in models), strict=True):
            assert (type(found), found.dtype) == (type(given[0]), given[0].dtype)
            found, *given = (
                torch.as_tensor(x.copy() if key == "numpy" else x) for x in (found, *given)
            )
            expected = exact([x.to(torch.complex128) for x in given]).to(
                found.dtype if found.is_complex() else torch.complex128
            )
            tolerance = max(1e-5, 2 * torch.finfo(found.dtype).eps)
            torch.testing.assert_close(found.to(expected.dtype), expected, atol=tolerance, rtol=0)


def test_integers_are_averaged_exactly_in_any_noise():
    counts = [[2**62 + 8, 255, 2**62], [2**62, 255, 0], [2**62 + 16, 7, 8]]
    models = [
        [torch.tensor(row), np.uint8(row[1]), torch.tensor(row[0]), torch.tensor([row[1] > 9])]
        for row in counts
    ]
    large, small, near, flag = aggregate(clean(), models, -50, WEIGHTS)
    assert large.tolist() == [2**62 + 11, 100, 2**59 + 5] and near == 2**62 + 11
    assert (small, type(small), flag.tolist()) == (100, np.uint8, [False])


@pytest.mark.parametrize("link", [AirCompLink(8, 1, 64), AnalogLink(8, 16, 2)])
@torch.no_grad()
def test_each_layer_has_the_same_error_relative_to_its_spread(link):
    layers = {"large": (0, 100, 6000), "small": (0, 1e-3, 400), "norm": (1, 1e-3, 400)}
    models = [
        {name: mean + spread * torch.randn(size) for name, (mean, spread, size) in layers.items()}
        for _ in range(8)
    ]
    found = aggregate(link, models, 20, generator=stream(0, "send"))
    errors = [
        ((found[name] - sum(m[name] for m in models) / 8) / spread).square().mean().sqrt()
        for name, (_, spread, _) in layers.items()
    ]
    assert max(errors) < 1.3 * min(errors) and max(errors) < 0.1


@pytest.mark.slow
def test_the_gradient_is_exact_and_a_generator_repeats_the_draws():
    link = AirCompLink(2, 2, 3).double()
    inputs = [torch.randn(shape).double().requires_grad_() for shape in [(70,), (2, 2)] * 2]
    weights = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)

    def mean(weights, *x):
        return aggregate(link, [x[:2], x[2:]], 5.0, weights, generator=stream(0, "send"))

    assert torch.autograd.gradcheck(mean, (weights, *inputs), fast_mode=True)


def changed(**entries):
    models = [{"w": torch.ones(2), "b": [torch.zeros(3)]} for _ in range(3)]
    models[2] |= entries
    return models


@pytest.mark.parametrize(
    ("models", "message"),
    [
        (changed(w=torch.tensor([1, math.nan])), r"client 2 has NaN in \['w'\]"),
        (changed(b=[torch.full((3,), math.inf)]), r"client 2 has an infinite .* \['b'\]\[0\]"),
        (changed(w=torch.ones(3)), r"client 2 has .* \[3\] as \['w'\], but client 0 has .* \[2\]"),
        (changed(w=torch.ones(2).half()), r"client 2 has a tensor of torch.float16"),
        (changed(w=None), r"client 2 has None as \['w'\]"),
        (changed(w=torch.ones(2).to_sparse()), r"client 2 has a sparse .* \['w'\]"),
        (changed(extra=1), r"client 2 has \['extra'\], which client 0 lacks"),
        ([*changed()[:2], {"w": torch.ones(2)}], r"client 2 lacks \['b'\]"),
        (changed(b=[]), r"client 2 has a list of 0 as \['b'\]"),
        ([[0.5], [0.5], [0.7]], r"client 2 has 0.7 as \[0\], .* only tensors and arrays"),
        ([nn.Linear(1, 1)] * 3, "give its state_dict"),
        (changed()[:2], "the link's 3 users, got 2"),
        (changed()[0], "must be a list with one for each client"),
    ],
)
def test_a_model_that_does_not_fit_is_refused_by_client_and_tensor(models, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aggregate(clean(), models, 10)


@pytest.mark.parametrize(
    ("link", "weights", "message"),
    [
        (links.MIMOLink(3, 3), None, "must compute sums"),
        (links.CoherentVote(3), None, "must compute sums"),
        (AnalogLink(3, function="euclidean_norm"), None, "the sum or the mean"),
        (AnalogLink(3, function=Stack([Sum(), Sum()])), None, "has 2 results"),
        (AnalogLink(3, function="product", value_range=(1, 2)), None, "the sum or the mean"),
        (AirCompLink(3, function="mean", num_levels=2), None, "in its value_range alone"),
        (clean(), [1, 2], "3 real numbers"),
        (clean(), [1, -1, 1], "at least 0"),
        (clean(), [0, 0, 0], "not all 0"),
    ],
)
def test_a_link_or_weights_that_give_no_mean_are_refused(link, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aggregate(link, changed(), 10, weights)


def test_a_constant_tensor_has_the_gradient_of_the_mean_and_a_tiny_one_arrives():
    zeros = [torch.zeros(4, requires_grad=True) for _ in range(3)]
    aggregate(clean(), zeros, 80, WEIGHTS)[0].backward()
    assert [x.grad.tolist() for x in zeros] == [[weight / 8, 0, 0, 0] for weight in WEIGHTS]
    tiny = list(1e-40 * torch.randn(3, 100))
    torch.testing.assert_close(
        aggregate(clean(), tiny, 80, WEIGHTS), exact(tiny), atol=1e-43, rtol=0
    )
