# @package _global_
# How far the lattice form is from a table of points that is learned freely, all with block EP.
defaults: [dirty_paper, _self_]

name: free_table
trainer:
  max_steps: 600
training:
  learning_rate: 0.02
  validation_blocks: 16384
evaluation:
  snr_db: [0, 4, 8, 12]
  max_blocks: 100000
  batch_size: 8192

systems:
  learned_table: null
  superposition: null
  dirty_paper_map: null
  gabp_fixed: null
  ep_fixed: null
  learned: null
  learned_ep:
    starts:
      - transmitter: {scale: 2.0, alpha: 1.2}
      - transmitter: {scale: 2.4, alpha: 0.3}
  free_table:
    link:
      transmitter: {_target_: torchicc.links.FreeTable, start: "${stages.learnable}"}
      receiver: ${stages.ep}
    starts:
      - transmitter: {start: {scale: 1.9, alpha: 1.4}}
      - transmitter: {start: {scale: 2.7, alpha: 0.35}}
