# @package _global_
# Detectors for 64x32 16-QAM on a correlated channel.
# 64x32 16-QAM with correlation at both ends, for which OAMPNet and RE-MIMO have published rates.
defaults:
  - mimo
  - _self_
  - override /channel: kronecker_both

name: mimo_correlated
link:
  num_antennas: 64
signal:
  order: 16
front_end: svd

trainer:
  max_steps: 300
training:
  snr_db: [17, 18]
  batch_size: 128
  learning_rate: 0.03
  validation_points: 2
  validation_blocks: 4096
  search_steps: 5
evaluation:
  snr_db: [16, 18, 20]
  min_errors: 400
  max_blocks: 65536

systems:
  ep_tuned:
    tune:
      detector: {damping: [0.5, 0.8], variance_scale: [1.5, 2.5]}
  learned_ep:
    starts: [{}]
