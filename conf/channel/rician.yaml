# A line of sight beside Rayleigh fading.
_target_: torchicc.channels.Rician
k_factor: 1.0
