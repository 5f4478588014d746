"""The fused quantisers and searches of `torchicc.lattices`, and that for a relay's equation."""
