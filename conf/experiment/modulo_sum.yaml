# @package _global_
# Repetition against a modulo code, for a sum that has several slots.
defaults:
  - override /channel: awgn

name: modulo_sum
title: The sum of ${link.num_users} values, T = ${link.num_slots}

link:
  _target_: torchicc.links.AirCompLink
  num_users: 20
  num_antennas: 1
  num_slots: 4  # for each sum
  channel: ${channel}
  estimate_error: 0.0
  max_phase_deg: 0.0
  precoder: {_target_: torchicc.aircomp.OptimalPower, trainable: false}

trainer:
  max_steps: 100
training:
  snr_db: [10, 25]
  snr_bins: 4
  batch_size: 64
  learning_rate: 0.01
  floor: 1.0e-15
  validation_points: 3
  validation_blocks: 4096
  validations: 1
  search_steps: 4
evaluation:
  snr_db: [0, 5, 7.5, 10, 15, 20, 25]
  min_errors: 1000000  # every estimate is a little off, so only max_blocks ends a point
  max_blocks: 32768

systems:
  repetition:
    link:
      function_code: {_target_: torchicc.aircomp.Repetition}
  tuned:  # one factor on all scales
    link:
      function_code: {_target_: torchicc.aircomp.ModuloCode, tied: true}
    tune:
      function_code: {scale: [0.9, 1.0, 1.1]}
    refine: true
  learned:  # one for each slot
    link:
      function_code: {_target_: torchicc.aircomp.ModuloCode}
    start_from: tuned
