# The tapped delay lines of 3GPP TR 38.901; needs the sionna extra.
_target_: torchicc.channels.TDL
profile: A                   # A, B or C, or D or E with a line of sight
delay_spread: 100.0e-9       # s
carrier_frequency: 3.5e+9    # Hz
subcarrier_spacing: 30.0e+3  # Hz
num_subcarriers: 12          # the slots fill one OFDM symbol after the other
speed: 0.0                   # m/s
