# @package _global_
# Data and a sum together: fixed, tuned and learned ICC links.
name: dirty_paper
title: ${link.num_users} users, ${link.num_antennas} antennas, ${link.num_slots} slots

link:
  _target_: torchicc.links.ICCLink
  num_users: 2
  num_antennas: 5
  num_slots: 5
  channel: ${channel}
  estimate_error: 0.0
  function: null     # the sum; or a name such as mean, or a _target_
  value_range: null  # the complex symbols themselves; or real values [low, high]

signal:
  order: 4
  lattice: square
  dither: false
  roles: null

iterations: 10
ep_iterations: 4
paper_power: "true"  # nominal gives the paper's transmitter its own SNR axis, 1.76 dB off

targets: {ber: 1.0e-3, mse: 2.5e-3}

trainer:
  max_steps: 300
training:
  snr_db: auto
  snr_bins: 4
  learning_rate: 0.05
  validation_blocks: 32768
  validations: 1
  search_steps: 6
evaluation:
  min_errors: 1000
  max_blocks: 65536
  sampling: importance
  batch_size: 16384

stages:
  paper:
    _target_: torchicc.links.DirtyPaper
    order: ${signal.order}
    lattice: ${signal.lattice}
    dither: ${signal.dither}
    roles: ${signal.roles}
    power: ${paper_power}
  learnable:
    _target_: torchicc.links.DirtyPaper
    order: ${signal.order}
    lattice: ${signal.lattice}
    dither: ${signal.dither}
    roles: ${signal.roles}
    num_users: null  # the number of users gives each its own scale and alpha
  superposition:
    _target_: torchicc.links.Superposition
    order: ${signal.order}
    roles: ${signal.roles}
    split: 0.5
  gabp:
    _target_: torchicc.links.BlockReceiver
    detector:
      _target_: torchicc.detection.GaBP
      iterations: ${iterations}
  ep:
    _target_: torchicc.links.BlockReceiver
    detector:
      _target_: torchicc.detection.EP
      iterations: ${ep_iterations}
      damping: 0.3

systems:
  superposition:
    link:
      transmitter: ${stages.superposition}
      receiver:
        _target_: torchicc.links.TwoStageReceiver
        detector:
          _target_: torchicc.detection.GaBP
          constellation: {_target_: torchicc.modulation.qam, order: "${signal.order}"}
          iterations: ${iterations}
  superposition_tuned:
    featured: false
    link: {transmitter: "${stages.superposition}", receiver: "${stages.ep}"}
    tune:
      transmitter: {split: [0.05, 0.12, 0.19, 0.26, 0.5, 0.8]}
      receiver: {detector: {damping: [0.3, 0.7], min_precision: 0.1}}
    refine: true
  relabelled_tuned:  # the same, with other labels for the computing symbols in each slot
    featured: false
    link:
      transmitter:
        _target_: torchicc.links.FreeTable
        start: ${stages.superposition}
        num_slots: ${link.num_slots}
        relabel: true
      receiver: ${stages.ep}
    tune:
      transmitter: {start: {split: [0.05, 0.18, 0.25, 0.5]}}
      receiver: {detector: {damping: 0.6, min_precision: 0.1}}
    refine: true
  dirty_paper:
    link:
      transmitter: ${stages.paper}
      receiver: {_target_: torchicc.links.PaperReceiver}
  dirty_paper_map:
    featured: false
    link:
      transmitter: ${stages.paper}
      receiver:
        _target_: torchicc.links.BlockReceiver
        detector: {_target_: torchicc.detection.MaximumLikelihood}
  gabp_fixed:
    link: {transmitter: "${stages.paper}", receiver: "${stages.gabp}"}
    tune:
      receiver: {detector: {damping: [0.3, 0.5, 0.7, 0.9]}}
    refine: true
  ep_fixed:
    featured: false
    link: {transmitter: "${stages.paper}", receiver: "${stages.ep}"}
    tune:
      receiver: {detector: {damping: [0.1, 0.3, 0.5]}}
    refine: true
  learned:
    featured: false
    link:
      transmitter: ${stages.learnable}
      receiver:
        _target_: torchicc.links.BlockReceiver
        detector:
          _target_: torchicc.detection.GaBP
          iterations: ${iterations}
          front_end: qr
          damping: 0.7
          variance_floor: 0.01
    starts:  # the paper's alpha = 1 lies on a ridge, so none starts there
      - transmitter: {scale: 2.0, alpha: 1.2}  # the modulo wraps
      - transmitter: {scale: 2.4, alpha: 0.3}  # it does not
    batch_scale: 2
  learned_ep:  # from the basin that meets both targets sooner; add the start above to compare
    featured: false
    link: {transmitter: "${stages.learnable}", receiver: "${stages.ep}"}
    starts:
      - transmitter: {scale: 2.4, alpha: 0.3}
    start_from: ep_fixed
    batch_scale: 2
  learned_table:  # a free table of points for each slot
    featured: false
    link:
      transmitter:
        _target_: torchicc.links.FreeTable
        start: ${stages.superposition}
        num_slots: ${link.num_slots}
      receiver: ${stages.ep}
    start_from: superposition_tuned
    starts:
      - transmitter: {relabel: true}
        receiver: {detector: {damping: 0.6}}
    batch_scale: 12
  hierarchical_tuned:  # relabelled_tuned, with the computing symbols on the data's grid
    optional: true
    link:
      transmitter:
        _target_: torchicc.links.FreeTable
        start: ${stages.superposition}
        num_slots: ${link.num_slots}
        relabel: true
        rotation_deg: 45
      receiver: ${stages.ep}
    tune:
      transmitter: {start: {split: [0.05, 0.18, 0.22, 0.26]}}
      receiver:
        detector:  # the second suits as many users as antennas
          - {damping: 0.6, min_precision: 0.1}
          - {damping: 0.9, min_precision: 0.05, variance_scale: 1.6}
    refine: true
  learned_slots:  # learned, with a scale, an alpha and a rotation for each slot
    optional: true
    link:
      transmitter: ${stages.learnable}
      receiver:
        _target_: torchicc.links.BlockReceiver
        detector:
          _target_: torchicc.detection.GaBP
          iterations: ${iterations}
          front_end: qr
          damping: 0.7
          variance_floor: 0.01
    starts:
      - transmitter: {num_slots: "${link.num_slots}", scale: 2.8, alpha: 0.3}
    batch_scale: 8
