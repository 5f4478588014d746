# Arguments of lightning.Trainer. docs/training.md lists those that apply.
max_steps: 200
accelerator: cpu
devices: 1
gradient_clip_val: 2.0
