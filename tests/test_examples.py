import importlib.util
import runpy
from pathlib import Path

import pytest
import torch

EXAMPLES = Path(__file__).parents[1] / "examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


@pytest.mark.slow
def test_federated_learning_reaches_the_exact_sum_and_suffers_from_noise(capsys):
    accuracy = example("federated_learning")["main"](["--short"])
    exact = accuracy["exact", None]
    assert exact > 0.5 and f"{exact:.3f}" in capsys.readouterr().out
    assert accuracy["1 antenna", 10] == pytest.approx(exact, abs=0.08)
    assert accuracy["1 antenna", -40] < exact - 0.2


@pytest.mark.slow
def test_split_inference_learns_while_data_gets_through(capsys):
    rates = example("split_inference")["main"](["--short"])
    classes, bits = rates["end to end", 8]
    assert classes < 0.35 < rates["end to end", -4][0] and bits < 0.02
    assert "trained apart" in capsys.readouterr().out


def test_split_inference_sends_unit_power_and_trains_through_the_receiver():
    names = example("split_inference")
    model, quarters = names["SplitClassifier"](), 5 * torch.randn(8, 4, 16)
    power = model.link.send(None, model.encode(5 * torch.randn(200, 4, 16)), 0.0).power
    assert power.max().item() == pytest.approx(1, abs=0.03)
    model(quarters, 0.0, torch.Generator(), "train")[0].square().sum().backward()
    for part in (*model.encoders, model.link.transmitter, model.link.receiver):
        assert any(p.grad is not None and p.grad.abs().sum() > 0 for p in part.parameters())


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("sionna"), reason="Sionna is not installed")
def test_sionna_decodes_our_llrs_as_it_does_its_own():
    rates = example("with_sionna")["main"](["--short"])
    assert rates["torchicc LMMSE", 0] == rates["Sionna LMMSE", 0] > 0.2
    assert rates["torchicc EP", 0] == pytest.approx(rates["Sionna EP", 0], abs=0.13)
    assert rates["torchicc EP", 14] == 0


@pytest.mark.slow
def test_training_with_offsets_recovers_some_of_their_cost():
    curves = example("users_out_of_step")["main"](True, None)
    assert curves["Sum, best scale"][0][0] == pytest.approx(
        0.0685, rel=0.08
    )  # 1 − exp(−σ²) + noise
    assert curves["Maximum, trained with offsets"][0][2] < curves["Maximum, offsets ignored"][0][1]
