# @package _global_
# One job after another.
defaults:
  - override /hydra/launcher: basic
