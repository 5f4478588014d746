# The urban microcell of 3GPP TR 38.901; needs the sionna extra.
_target_: torchicc.channels.UMi
carrier_frequency: 3.5e+9    # Hz
subcarrier_spacing: 30.0e+3  # Hz
num_subcarriers: 12          # the slots fill one OFDM symbol after the other
speed: 0.0                   # m/s
indoor_probability: 0.8
