# @package _global_
# Where the gain of `learned` comes from, with one change in each system.
defaults: [dirty_paper, _self_]

name: ablation
evaluation:
  snr_db: [8, 12, 16]

stages:
  qr:
    _target_: torchicc.links.BlockReceiver
    detector:
      _target_: torchicc.detection.GaBP
      iterations: ${iterations}
      front_end: qr
      trainable: false

systems:
  relabelled_tuned: null
  hierarchical_tuned: null
  learned_table: null
  learned_slots: null
  superposition: null
  superposition_tuned: null
  dirty_paper_map: null
  ep_fixed: null
  learned_ep: null
  gabp_qr:  # gabp_fixed with the QR front end
    link: {transmitter: "${stages.paper}", receiver: "${stages.qr}"}
    tune: ${systems.gabp_fixed.tune}
    refine: true
  learned_receiver:  # gabp_qr with learned settings
    link: {transmitter: "${stages.paper}", receiver: "${systems.learned.link.receiver}"}
    starts:
      - transmitter: {trainable: false}
  learned_transmitter:  # gabp_qr, at its textbook damping, with a learned scale and alpha
    link: {transmitter: "${stages.learnable}", receiver: "${stages.qr}"}
    starts: ${systems.learned.starts}
