"""Compute-and-forward: relays decode linear equations of the users' messages."""

from torchicc.links.compute_forward.bridge import as_side_information
from torchicc.links.compute_forward.codes import LatticeCode, nazer_gastpar
from torchicc.links.compute_forward.destination import select_equations, solve_equations
from torchicc.links.compute_forward.link import ComputeForwardLink
from torchicc.links.compute_forward.rates import computation_rate, effective_noise, mmse_scaling
from torchicc.links.compute_forward.relay import best_coefficients, decode_equation
from torchicc.links.compute_forward.time_sharing import TimeSharingLink
from torchicc.links.packets import Delivery

__all__ = [
    "ComputeForwardLink",
    "Delivery",
    "LatticeCode",
    "TimeSharingLink",
    "as_side_information",
    "best_coefficients",
    "computation_rate",
    "decode_equation",
    "effective_noise",
    "mmse_scaling",
    "nazer_gastpar",
    "select_equations",
    "solve_equations",
]
