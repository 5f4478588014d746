# @package _global_
# Precoded sums beside data.
name: precoded
title: ${link.num_users} users, ${link.num_antennas} antennas, ${link.num_slots} slots

link:
  _target_: torchicc.links.AnalogLink
  num_users: 72
  num_antennas: 16
  num_slots: 4
  channel: ${channel}
  estimate_error: 0.0
  function: null
  value_range: null
  transmitter:
    _target_: torchicc.links.Superposition
    order: ${signal.order}
    roles: ${signal.roles}
    split: ${split}
  receiver:
    _target_: torchicc.links.TwoStageReceiver
    detector:
      _target_: torchicc.detection.GaBP
      constellation: {_target_: torchicc.modulation.qam, order: "${signal.order}"}
      iterations: ${iterations}

signal:
  order: 4
  roles: [  # 8 and 64; with null, every user sends both
    data, data, data, data, data, data, data, data,
    computing, computing, computing, computing, computing, computing, computing, computing,
    computing, computing, computing, computing, computing, computing, computing, computing,
    computing, computing, computing, computing, computing, computing, computing, computing,
    computing, computing, computing, computing, computing, computing, computing, computing,
    computing, computing, computing, computing, computing, computing, computing, computing,
    computing, computing, computing, computing, computing, computing, computing, computing,
    computing, computing, computing, computing, computing, computing, computing, computing,
    computing, computing, computing, computing, computing, computing, computing, computing,
  ]

iterations: 10
split: 0.1  # of users who send both
powers: [0.01, 0.014, 0.02, 0.028, 0.04]  # the shares of the computing layer's limit to try

training:
  snr_db: [10, 20]
  validation_points: 2
  validation_blocks: 512
evaluation:
  snr_db: [5, 10, 15, 20, 25]
  min_blocks: 2048
  max_blocks: 2048
  batch_size: 1024

systems:
  unprecoded:  # the computing users only turn their power down
    link:
      precoder: {_target_: torchicc.aircomp.Unaligned}
    tune:
      precoder: {power: [0.003, 0.01, 0.03, 1.0]}
  fixed_phases:  # they also turn their values from slot to slot, still without knowing the channel
    link:
      precoder: {_target_: torchicc.links.precoding.FixedPhases, num_slots: "${link.num_slots}"}
    tune:
      precoder: {power: [0.0025, 0.005, 0.01, 0.02, 0.04, 0.08]}
  uniform_forcing:
    link:
      precoder: {_target_: torchicc.aircomp.UniformForcing}
    tune:
      precoder: {power: "${powers}"}
  joint_mmse:
    link:
      precoder: {_target_: torchicc.aircomp.JointMMSE}
    tune:
      precoder: {power: "${powers}"}
  time_division:  # the same slots, bits and power limit
    link:
      time_division: true
      precoder: {_target_: torchicc.aircomp.JointMMSE}
    tune:
      precoder: {power: [0.1, 1.0]}
