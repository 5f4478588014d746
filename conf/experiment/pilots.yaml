# @package _global_
# ICC on an unknown channel, with fewer pilots than users.
name: pilots
title: ${link.num_users} users, ${link.num_antennas} antennas, ${link.num_pilots} pilots, ${link.num_slots} data slots

link:
  _target_: torchicc.links.ICCLink
  num_users: 8
  num_antennas: 16
  num_slots: 26
  num_pilots: 6
  channel: ${channel}
  function: null     # the sum; or a name such as mean, or a _target_
  value_range: null  # the complex symbols themselves; or real values [low, high]
  pilots: {_target_: torchicc.links.Pilots, boost: 1.5}
  transmitter: ${stages.superposition}
  receiver: ${stages.ep}

signal:
  order: 4
  roles: null

iterations: 12  # of BilinearGaBP
rounds: 8       # of estimation and EP
ep_iterations: 3

targets: {ber: 1.5e-3, mse: 6.0e-2}

trainer:
  max_steps: 120
training:
  snr_db: [2, 4]
  snr_bins: 1
  batch_size: 24
  learning_rate: 0.03
  floor: 1.0e-5
  validation_points: 1
  validation_blocks: 2048
  validations: 1
evaluation:
  snr_db: [-2, 0, 2, 4]
  min_errors: 150
  max_blocks: 4096
  verdict_blocks: 1024
  batch_size: 1024

stages:
  superposition:
    _target_: torchicc.links.Superposition
    order: ${signal.order}
    roles: ${signal.roles}
    split: 0.04
  hexagonal:  # superposed too; a quarter turn of a user's channel does not map it onto itself
    _target_: torchicc.links.DirtyPaper
    order: ${signal.order}
    roles: ${signal.roles}
    lattice: hexagonal
    alpha: 0.0
    scale: 9.5
  relabelled:  # superposition, with other labels for the computing symbols in each slot
    _target_: torchicc.links.FreeTable
    start: ${stages.superposition}
    num_slots: ${link.num_slots}
    relabel: true
  ep:
    _target_: torchicc.links.BlockReceiver
    detector:
      _target_: torchicc.detection.EP
      iterations: ${ep_iterations}
      damping: 0.7
      min_precision: 0.5
  gabp:
    _target_: torchicc.links.BlockReceiver
    detector:
      _target_: torchicc.detection.BilinearGaBP
      iterations: ${iterations}
      damping: 0.95
      variance_damping: 0.7
      channel_scale: 0.6
  aided:
    _target_: torchicc.detection.DataAidedEstimator
    rounds: ${rounds}
    damping: 0.95
    symbol_scale: 2.5
    error_scale: 1.3

# Every system sends the points of stages.relabelled, and has its own pilot power.
# 'stages.relabelled.start=${stages.hexagonal}' gives all of them the hexagonal points.
systems:
  pilot_only:
    tune:
      pilots: {boost: [1.5, 3]}
      transmitter: &relabelled
        _target_: torchicc.links.FreeTable
        start: ${stages.relabelled.start}
        num_slots: ${stages.relabelled.num_slots}
        relabel: ${stages.relabelled.relabel}
        split: []  # to try in place of that of the start
  more_pilots:  # the pilots alone too, but one for each user, in an equally long block
    optional: true
    link:
      num_pilots: ${link.num_users}
      num_slots: ${torchicc.slots_left:${link.num_pilots},${link.num_slots},${link.num_users}}
    tune:
      pilots: {boost: [1, 1.5, 2.25, 3.4]}
      transmitter:
        <<: *relabelled
        num_slots: ${systems.more_pilots.link.num_slots}
  gabp_fixed:
    link: {receiver: "${stages.gabp}"}
    tune:
      pilots: {boost: [1.5, 3]}
      transmitter: *relabelled
  ep_fixed:
    link: {estimator: "${stages.aided}"}
    tune:
      pilots: {boost: [1, 1.5, 2.25]}
      transmitter: ["${stages.relabelled}"]
  learned:
    link: ${systems.gabp_fixed.link}
    start_from: gabp_fixed
  learned_ep:
    link: {estimator: "${stages.aided}", transmitter: "${stages.relabelled}"}
    start_from: ep_fixed
    starts:  # a gradient does not see the rare blocks that weak pilots lose, so their power stays
      - pilots: {trainable: false}
    batch_scale: 6
  known_channel:
    link: {known_channel: true, pilots: {boost: 1}, transmitter: "${stages.relabelled}"}
    bound: true
