# @package _global_
# Every job at once on this machine, by the route that a cluster's jobs take.
defaults:
  - override /hydra/launcher: submitit_local
