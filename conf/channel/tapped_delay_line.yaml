# Frequency-selective fading, with subcarriers as the slots.
_target_: torchicc.channels.TappedDelayLine
delays: [0.0, 0.01, 0.02, 0.03]  # each tap's delay times the subcarrier spacing
powers_db: null                  # one entry per tap; equal by default
num_subcarriers: null            # the width of an OFDM grid; by default a block is one symbol
doppler: 0.0                     # the largest Doppler shift times the duration of an OFDM symbol
