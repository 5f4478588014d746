defaults:
  - _self_
  - channel: rayleigh
  - trainer: default
  - experiment: dirty_paper

seed: 0
only: null            # a list of the systems to run; null runs all
checkpoint: null      # weights for learned systems: a path, pretrained:NAME, or a list
allow: null           # your own classes that a checkpoint may hold, such as [mine.Net]
compile: false        # run each iteration of the tensor path through torch.compile
backend: auto         # auto, tensor or kernel
checkpointing: false  # recompute iterations in the backward pass, to save memory
precision: single     # or double, for training and evaluation alike
threads: null         # CPU threads; null keeps torch's choice
progress: true

signal: {}            # what all transmitters of the experiment share
targets: {}           # levels to meet, such as {ber: 1e-3}; the run then gives the required SNRs

training:
  snr_db: [0, 16]       # the range, or auto; each block has its own SNR
  snr_bins: 8           # each bin's loss counts relative to its own level
  batch_size: 256       # blocks per step and rank
  learning_rate: 0.05
  function_weight: auto # 0 for the data alone, 1 for the function; auto follows targets, or is 0.5
  floor: 1.0e-4         # errors far below this level stop counting
  validation_points: 5
  validation_blocks: 4096
  validations: 3        # weights of a training that compete with its start, evenly spaced
  search_steps: 8       # trials for each setting of a system with refine: true
  log_every: 10         # steps between TensorBoard entries
  save_every: 100       # steps between snapshots, from which a run resumes

evaluation:
  snr_db: [0, 2, 4, 6, 8, 10, 12, 14, 16]  # or a range with its end, "0:2:16"; or auto
  min_errors: 300       # erroneous blocks at which a point stops
  min_blocks: 1
  max_blocks: 65536
  verdict_blocks: null  # the most blocks for a point of a required SNR; null takes max_blocks
  sampling: plain       # or importance, which reaches rare errors with fewer blocks
  stop_below: null      # a level, or levels such as {ber: 1e-6}, at which a curve ends
  batch_size: 8192
  device: cpu

hydra:
  job:
    chdir: false
  run:
    dir: outputs/${name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S_%f}
  job_logging:
    formatters:
      simple:
        format: "%(message)s"
    loggers:
      fontTools: {level: WARNING}
