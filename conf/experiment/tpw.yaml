# @package _global_
defaults:
  - override /model: water_vapour
  - override /data: satellite

experiment:
  target: torchffbs.experiments.paper.tpw.main
  description: "Section 6: the water-vapour analysis, on FILE or on simulated data"
  reads_files: true
  methods: [scalable]

width: 52
samples: 20
holdout: 0.01
tolerance: 1e-4
