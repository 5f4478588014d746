# Rayleigh fading with correlation at both ends.
_target_: torchicc.channels.Kronecker
receive: 0.6
transmit: 0.6
