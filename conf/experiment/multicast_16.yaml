# @package _global_
# Multicast with a lattice code of length 16.
defaults:
  - multicast

name: multicast_16
title: ${link.num_messages} messages over F${link.p}, n = 16, shaped by E8 × E8

link:
  message_length: 2
  coarse:
    _target_: torchicc.lattices.Product
    factors: [{_target_: torchicc.lattices.E8}, {_target_: torchicc.lattices.E8}]
