# Fading with a chosen correlation between neighbouring slots.
_target_: torchicc.channels.TimeVarying
correlation: 0.0  # between neighbouring slots
