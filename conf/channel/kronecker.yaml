# Rayleigh fading with correlated receive antennas.
_target_: torchicc.channels.Kronecker
receive: 0.7
transmit: 0.0
