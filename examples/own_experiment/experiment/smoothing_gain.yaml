# @package _global_
defaults:
  - override /model: ring

experiment:
  target: ring_study.smoothing_gain
  description: How much the smoother gains over the filter

width: 20
options:
  shift: 2
