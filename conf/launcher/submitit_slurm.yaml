# @package _global_
# One Slurm job for each; set hydra.launcher.partition, timeout_min and the like.
defaults:
  - override /hydra/launcher: submitit_slurm
