import copy

import pytest
import torch

import torchicc
from torchicc import configure
from torchicc.aircomp import UnrolledCombiner
from torchicc.detection import AMP, EP, GaBP
from torchicc.links import AnalogLink, BlockReceiver, ICCLink, TwoStageReceiver
from torchicc.modulation import qam
from torchicc.parameters import Bounded


def links():
    return [
        ICCLink(receiver=BlockReceiver(GaBP(iterations=3))),
        AnalogLink(2, 4, 1, receiver=TwoStageReceiver(GaBP(qam(4), 3), UnrolledCombiner(3))),
    ]


def gradients(link, draw):
    loss = sum(term.mean() for term in link(draw).losses.values())
    return loss, *torch.autograd.grad(loss, list(link.parameters()))


@pytest.mark.parametrize("link", links())
def test_checkpointing_keeps_the_gradients_and_saves_fewer_values(link):
    draw, sizes, results = link.draw(torch.full((32,), 4.0)), [], []
    for backend, checkpointing in [("tensor", False), ("tensor", True), ("auto", True)]:
        saved = {}

        def pack(tensor, saved=saved):
            saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            configure(link, backend=backend, checkpointing=checkpointing)
            results.append(gradients(link, draw))
        sizes.append(sum(saved.values()))
    torch.testing.assert_close(results[1], results[0])
    torch.testing.assert_close(results[2], results[0], atol=1e-4, rtol=1e-3)
    assert sizes[2] < sizes[1] < 0.8 * sizes[0]


@pytest.mark.slow
@pytest.mark.parametrize("link", links())
def test_an_iteration_is_one_graph_of_real_tensors(link, monkeypatch):
    graphs, real_compile = [], torch.compile

    def backend(graph, inputs):
        graphs.append(graph)
        assert not any(isinstance(x, torch.Tensor) and x.is_complex() for x in inputs)
        return graph.forward

    monkeypatch.setattr(torch, "compile", lambda f, **k: real_compile(f, backend=backend, **k))
    monkeypatch.setattr("torchicc.execution._compiled", torchicc.execution._compiled.__wrapped__)
    draw, compiled = link.draw(torch.full((32,), 4.0)), configure(copy.deepcopy(link), compile=True)
    torch.testing.assert_close(
        gradients(compiled, draw), gradients(link, draw), atol=1e-4, rtol=1e-3
    )
    assert graphs and compiled.state_dict().keys() == link.state_dict().keys()


@pytest.mark.parametrize("raw", [-1e9, 1e9])
def test_no_update_takes_a_value_out_of_range(raw):
    damping, scale = Bounded("damping", 0.5, high=1), Bounded("scale", 2.0)
    for value in (damping, scale):
        value.raw.data.fill_(raw)
    assert 0 < damping() <= 1 and 0 < scale() < torch.inf


def test_tied_and_frozen_settings():
    assert {p.numel() for p in GaBP(qam(4), tied=True).parameters()} == {1}
    assert not any(p.requires_grad for p in GaBP(qam(4), trainable=False).parameters())
    with pytest.raises(ValueError, match="damping must be one number or 9, got 2"):
        GaBP(qam(4), damping=[0.1, 0.2])


@pytest.mark.slow
@pytest.mark.parametrize("cls", [GaBP, EP, AMP])
def test_a_callers_compile_meets_no_complex_tensor(cls, monkeypatch):
    graphs, real_compile = [], torch.compile

    def backend(graph, inputs):
        graphs.append([node.meta.get("example_value") for node in graph.graph.nodes])
        return graph.forward

    monkeypatch.setattr(torch, "compile", lambda f, **k: real_compile(f, backend=backend, **k))
    monkeypatch.setattr("torchicc.execution._compiled", torchicc.execution._compiled.__wrapped__)
    detector, y, h = cls(qam(4), 2), torch.randn(6, 4).cfloat(), torch.randn(6, 4, 2).cfloat()
    configure(detector, backend="tensor")
    torch.testing.assert_close(torch.compile(detector)(y, h, 0.5), detector(y, h, 0.5))
    tensors = [value for graph in graphs for value in graph if isinstance(value, torch.Tensor)]
    assert tensors and not any(tensor.is_complex() for tensor in tensors)


@pytest.mark.slow
def test_a_caller_may_ask_for_one_graph():
    detector, y, h = GaBP(qam(4), 2), torch.randn(6, 4).cfloat(), torch.randn(6, 4, 2).cfloat()
    torch.compiler.reset()
    whole = torch.compile(detector, fullgraph=True, backend="eager")
    torch.testing.assert_close(whole(y, h, 0.5), detector(y, h, 0.5))
