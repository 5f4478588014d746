"""Several runs side by side: their curves, sweeps and trade-offs."""
