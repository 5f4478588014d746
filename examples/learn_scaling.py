"""Learn a relay's scaling by gradient descent, and compare it with the analytical MMSE value.

It is learned twice: from the computation rate, and from received codewords alone.
"""

import argparse
from collections.abc import Callable

import torch
from torch import Tensor

import torchicc
from torchicc.channels import Rayleigh, add_noise
from torchicc.coding import SignalCode
from torchicc.links.compute_forward import (
    best_coefficients,
    computation_rate,
    effective_noise,
    mmse_scaling,
)

SNR_DB, CHANNELS = 20.0, 4


def learn(loss: Callable[[Tensor], Tensor]) -> Tensor:
    """The α of least loss for each channel, starting from 0."""
    parts = torch.zeros(CHANNELS, 2, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([parts], max_iter=200, line_search_fn="strong_wolfe")

    def evaluate() -> Tensor:
        optimizer.zero_grad()
        value = loss(torch.view_as_complex(parts)).sum()
        value.backward()
        return value

    optimizer.step(evaluate)
    return torch.view_as_complex(parts.detach())


def main(short: bool) -> dict[str, float]:
    """Print the three scalings, and return the largest relative error of each learned one."""
    generator, noise_var = torchicc.stream(0, "train"), 10 ** (-SNR_DB / 10)
    h = Rayleigh().double()((CHANNELS, 2), generator=generator)
    a = best_coefficients(h, noise_var)[:, 0]
    code = SignalCode().double()
    x = code.encode(torch.randint(9, (50 if short else 1000, 2, 100), generator=generator))
    y, wanted = add_noise(h @ x, noise_var, generator=generator), a @ x

    analytical = mmse_scaling(h, a, noise_var)
    # The rate is -log₂ of the effective noise, cut off at 0. The cut has no gradient.
    learned = {
        "from the rate": learn(lambda alpha: effective_noise(h, a, noise_var, alpha).log2()),
        "from codewords": learn(
            lambda alpha: torch.view_as_real(alpha[:, None] * y - wanted).square().mean((0, 2, 3))
        ),
    }
    print(f"Alpha for {CHANNELS} channels at {SNR_DB:g} dB, and the mean computation rate in bits")
    for name, alpha in {"analytical": analytical, **learned}.items():
        rate = computation_rate(h, a, noise_var, alpha).mean()
        print(f"{name:<15}", *(f"{value:>16.4f}" for value in alpha.tolist()), f"{rate:8.4f}")
    return {name: float((alpha / analytical - 1).abs().max()) for name, alpha in learned.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="use fewer codewords")
    result = main(parser.parse_args().short)
    print("largest relative error:", ", ".join(f"{v:.1e} {k}" for k, v in result.items()))
