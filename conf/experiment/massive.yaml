# @package _global_
# ICC with tens or hundreds of users.
# The systems of dirty_paper with many users. Those that need an exact search are left out.
defaults: [dirty_paper, _self_]

name: massive
link:
  num_users: 32
  num_antennas: 64

message_passing: AMP  # or GaBP, with one message per edge
ep_iterations: 5

targets: null

trainer:
  max_steps: 150
training:
  snr_db: [-10, -2]
  snr_bins: 4
  batch_size: 16
  learning_rate: 0.04
  validation_points: 3
  validation_blocks: 128
evaluation:
  snr_db: [-12, -10, -8, -6, -4, -2, 0]
  min_errors: 200
  max_blocks: 4096
  sampling: plain
  batch_size: 256

stages:
  gabp:
    detector:
      _target_: torchicc.detection.${message_passing}

systems:
  relabelled_tuned: null
  hierarchical_tuned: null
  learned_table: null
  learned_slots: null
  learned_ep: {batch_scale: 1}
  learned:
    batch_scale: 1
    link:
      receiver:
        detector:
          _target_: torchicc.detection.${message_passing}
          front_end: none
