# @package _global_
# Function codes for the maximum of 20 continuous values.
defaults:
  - functions

name: functions_many

link:
  num_users: 20
  num_slots: 2
  num_levels: null

targets: null  # the decoder and the fixed maps have floors, so the error at one SNR says more

trainer:
  max_steps: 250
training:
  snr_db: [15, 15]
  validation_points: 1
  batch_size: 512
  validation_blocks: 8192
  search_steps: 8
evaluation:
  snr_db: [0, 5, 10, 15, 20, 25]
  max_blocks: 131072
  verdict_blocks: null

systems:
  orthogonal: null
  time_division: null
  max_min: null
  learned:
    starts: [{}]
