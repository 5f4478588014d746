# @package _global_
# Lattice codes of length 8 for receivers with side information.
name: multicast
title: ${link.num_messages} messages over F${link.p}, n = 8, shaped by E8

link:
  _target_: torchicc.links.multicast.MulticastLink
  p: 17
  num_messages: 4
  message_length: 1
  coarse: {_target_: torchicc.lattices.E8}
  side_information: [0, 1, 2, 3]  # per receiver: a matrix, or the rank of a random one
  gain_db: 0.0                    # above the link's SNR: one number, or one per receiver
  power: mean                     # peak is the paper's constraint
  alpha: null                     # null is the MMSE scale; a number is learnable
  decoder: lattice                # the paper's; ml searches the finite codebook
  search: listed                  # G for the receivers above; any is for the worst of all
  matrix: null                    # G; null searches for one that suits all the receivers
  trials: null                    # candidates in that search; null chooses by the dimension
  seed: 0                         # of the code; the top-level seed sets the noise

evaluation:
  snr_db: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18]

# To train one receiver's scale, add only=rank3 link.alpha=1.0 '+systems.rank3.starts=[{}]'
# 'training.snr_db=[5,5]' 'evaluation.snr_db=[5]' trainer.max_steps=100.
systems:
  rank0: {link: {receiver: 0}}
  rank1: {link: {receiver: 1}}
  rank2: {link: {receiver: 2}}
  rank3: {link: {receiver: 3}}
