# Independent Rayleigh fading, constant over a block.
_target_: torchicc.channels.Rayleigh
