# @package _global_
# The default ICC link behind real radios, such as +receive_chain=adc.
name: radios
title: ${link.num_users} users, ${link.num_antennas} antennas, ${link.num_slots} slots

link:
  _target_: torchicc.links.ICCLink
  num_users: 2
  num_antennas: 5
  num_slots: 5
  channel: ${channel}
  transmitter:
    _target_: torchicc.links.FreeTable
    start:  # with alpha 0 nothing wraps, so this is superposition, and scale sets the split
      _target_: torchicc.links.DirtyPaper
      order: ${signal.order}
      scale: 3.6
      alpha: 0.0
      rotation: 0.0
    num_slots: ${link.num_slots}
    relabel: true
  receiver:
    _target_: torchicc.links.BlockReceiver
    detector: {_target_: torchicc.detection.EP, iterations: 4, damping: 0.6, min_precision: 0.1}

signal:
  order: 4

targets: {ber: 1.0e-3, mse: 2.5e-3}

trainer:
  max_steps: 100
training:
  snr_db: auto
  snr_bins: 4
  batch_size: 2048
  learning_rate: 0.02
  validation_blocks: 32768
  validations: 1
  log_every: 50
  search_steps: 6
evaluation:
  snr_db: [6, 10, 14]
  min_errors: 300
  max_blocks: 8192
  verdict_blocks: 65536
  batch_size: 8192

systems:
  ignoring:  # its receiver takes the radios as ideal
    link:
      assumptions: {_target_: torchicc.links.Assumptions, radios: ideal}
    tune: ${systems.tuned.tune}
    refine: true
  tuned:  # EP's settings are not tuned: behind an amplifier they moved the errors by 3% at most
    tune:
      transmitter: {start: {scale: [3.2, 3.6, 4.0], rotation: [0.0, 0.4, 0.785]}}
    refine: true
  learned:
    starts: [{}]
    start_from: tuned
