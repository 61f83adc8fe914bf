# @package _global_
# Jobs side by side, with the threads divided among them.
defaults:
  - override /hydra/launcher: joblib
