# @package _global_
# Data and a sum of continuous values, superposed or in time division.
name: analog
title: ${link.num_users} users, ${link.num_antennas} antennas, ${link.num_slots} slots

link:
  _target_: torchicc.links.AnalogLink
  num_users: 8
  num_antennas: 32
  num_slots: 4
  channel: ${channel}
  estimate_error: 0.0
  function: null     # the sum; or a name such as mean, or a _target_
  value_range: null  # CN(0, 1) values; or uniform real values [low, high]
  transmitter:
    _target_: torchicc.links.Superposition
    order: ${signal.order}
    roles: ${signal.roles}
    split: 0.1
  receiver:
    _target_: torchicc.links.TwoStageReceiver
    detector:
      _target_: torchicc.detection.GaBP
      constellation: {_target_: torchicc.modulation.qam, order: "${signal.order}"}
      iterations: ${iterations}

signal:
  order: 4
  roles: null

iterations: 10
combiner_iterations: 8

trainer:
  max_steps: 300
training:
  batch_size: 128
  validation_blocks: 1024
evaluation:
  min_blocks: 8192
  max_blocks: 32768

systems:
  closed_form:  # best fixed split and damping
    tune:
      transmitter: {split: [0.02, 0.03, 0.04, 0.05, 0.07, 0.1]}
      receiver: {detector: {damping: [0.5, 0.8]}}
  time_division:  # the same slots, bits and power
    link: {time_division: true}
    tune:
      transmitter: {split: [0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]}
      receiver: {detector: {damping: [0.5, 0.8]}}
  learned:
    link:
      receiver:
        combiner:
          _target_: torchicc.aircomp.UnrolledCombiner
          iterations: ${combiner_iterations}
    starts: [{}]
  learned_closed_form:  # the learned split and detector, with the exact combiner
    weights_from: learned
  data_known:  # the bound at the learned split
    link: {known_data: true}
    bound: true
    weights_from: learned
