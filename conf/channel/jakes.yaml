# Rayleigh fading that changes from slot to slot, with Jakes' spectrum.
_target_: torchicc.channels.Jakes
doppler: 0.01  # the largest Doppler shift times the duration of a slot
