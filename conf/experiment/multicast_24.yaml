# @package _global_
# Multicast with a code of length 24, shaped by the Leech lattice.
defaults:
  - multicast

name: multicast_24
title: ${link.num_messages} messages over F${link.p}, n = 24, shaped by the Leech lattice

link:
  message_length: 3
  coarse: {_target_: torchicc.lattices.Leech}

evaluation:
  max_blocks: 16384
  batch_size: 1024
