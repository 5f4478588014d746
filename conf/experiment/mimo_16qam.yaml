# @package _global_
# Detectors for 8x8 16-QAM, where EP and GEPNet have published rates.
defaults: [mimo, _self_]

name: mimo_16qam
link:
  num_users: 8
  num_antennas: 8
signal:
  order: 16
trainer:
  max_steps: 1000
training:
  snr_db: [18, 26]
  snr_bins: 4
  batch_size: 256
  learning_rate: 0.07
  floor: 1.0e-3
evaluation:
  snr_db: [15, 20, 25, 30]
  max_blocks: 1000000
  batch_size: 8192
