# @package _global_
# Where a learned table gains: free points, or points that differ by slot.
defaults: [dirty_paper, _self_]

name: free_table
evaluation:
  snr_db: [0, 4, 8, 12]

systems:
  superposition: null
  relabelled_tuned: null
  hierarchical_tuned: null
  dirty_paper_map: null
  gabp_fixed: null
  ep_fixed: null
  learned: null
  learned_ep:
    starts:
      - transmitter: {scale: 2.0, alpha: 1.2}
      - transmitter: {scale: 2.4, alpha: 0.3}
    batch_scale: 4
  learned_slots:  # with EP in place of GaBP
    link: ${systems.learned_ep.link}
  free_table:
    link:
      transmitter: {_target_: torchicc.links.FreeTable, start: "${stages.learnable}"}
      receiver: ${stages.ep}
    starts:
      - transmitter: {start: {scale: 1.9, alpha: 1.4}}
      - transmitter: {start: {scale: 2.7, alpha: 0.35}}
    batch_scale: 4
