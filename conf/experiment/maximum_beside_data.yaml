# @package _global_
# A function code beside data, superposed or in time division.
name: maximum_beside_data
title: The ${link.function} of ${link.num_users} values beside data, ${link.num_antennas} antennas

link:
  _target_: torchicc.links.AnalogLink
  num_users: 6
  num_antennas: 4
  num_slots: 8
  channel: ${channel}
  estimate_error: 0.0
  function: max
  num_levels: 6  # null for continuous values
  value_range: [0, 1]
  cancel_values: true
  function_code: {_target_: torchicc.aircomp.Bumps}
  precoder:
    _target_: torchicc.aircomp.JointMMSE
    beamformer: {_target_: torchicc.aircomp.Beamformer, iterations: 4, trainable: false}
    iterations: 5
    trainable: false
  transmitter:
    _target_: torchicc.links.Superposition
    order: ${signal.order}
    roles: ${signal.roles}
    trainable: false  # a learned system keeps the true power of the one that it starts from
  receiver:
    _target_: torchicc.links.TwoStageReceiver
    detector:
      _target_: torchicc.detection.EP
      constellation: {_target_: torchicc.modulation.qam, order: "${signal.order}"}
      iterations: 3
      damping: 0.5

signal:
  order: 4
  roles: [both, both, computing, computing, computing, computing]

trainer:
  max_steps: 80
training:
  snr_db: [10, 20]
  snr_bins: 2
  batch_size: 256
  floor: 1.0e-3
  validation_points: 2
  validation_blocks: 1024
  validations: 1
  search_steps: 4
evaluation:
  snr_db: [5, 10, 15]
  min_blocks: 4096
  max_blocks: 4096

systems:
  classical:  # the ψ of a soft maximum, with the same decoder
    link:
      function_code: {_target_: torchicc.aircomp.Exponentials}
    tune:
      computing_slots: [1, 2]
      function_code: {sharpness: [4.0, 8.0]}
      transmitter: {split: [0.2, 0.5]}
      precoder: {power: [0.03, 0.1]}
    refine: true
  tuned:
    tune:
      computing_slots: [2, 4]
      function_code: {centre: [0.55, 0.75], span: [0.8]}
      transmitter: {split: [0.2, 0.5]}
      precoder: {power: [0.03, 0.1]}
    refine: true
  learned:
    link:
      function_code: &learned_map
        _target_: torchicc.aircomp.LearnedMap
        start: {_target_: torchicc.aircomp.Bumps}
    start_from: tuned
  time_division_equal_power:  # with the split and the precoder of tuned and learned
    link: {time_division: true, function_code: *learned_map}
    start_from: tuned
  time_division:  # tuned for itself, under the same power limit
    link: {time_division: true}
    tune:
      computing_slots: [1, 2, 3]
      function_code: {centre: [0.55, 0.75], span: [0.8]}
      transmitter: {split: [0.1, 0.3]}
    refine: true
