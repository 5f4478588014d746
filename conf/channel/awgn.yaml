# No fading: fixed gains of magnitude 1.
_target_: torchicc.channels.AWGN
