"""The fused decoders of `torchicc.coding`."""
