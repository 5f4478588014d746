"""Labelled constellations and soft demapping."""

from torchicc.modulation.constellation import Constellation, pam, psk, qam
from torchicc.modulation.demapping import Demapper, bit_llr, symbol_logits

__all__ = ["Constellation", "Demapper", "bit_llr", "pam", "psk", "qam", "symbol_logits"]
