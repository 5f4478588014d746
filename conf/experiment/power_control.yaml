# @package _global_
# Power control for a sum of many users at one receive antenna.
name: power_control
title: The sum of ${link.num_users} unit-variance values, N = ${link.num_antennas}

link:
  _target_: torchicc.links.aircomp.AirCompLink
  num_users: 20
  num_antennas: 1
  num_slots: 4  # sums for each draw of the channel
  channel: ${channel}
  estimate_error: 0.0
  max_phase_deg: 0.0

threshold: null  # of inversion, on |h|²; null takes the best one for each block

training:
  snr_db: [0, 30]
evaluation:
  snr_db: [0, 5, 10, 15, 20, 25, 30]
  min_blocks: 65536
  max_blocks: 65536

systems:
  full_power:
    link:
      precoder: {_target_: torchicc.aircomp.FullPower}
  inversion:
    link:
      precoder: {_target_: torchicc.aircomp.TruncatedInversion, threshold: "${threshold}"}
  optimal:
    link:
      precoder: {_target_: torchicc.aircomp.OptimalPower}
