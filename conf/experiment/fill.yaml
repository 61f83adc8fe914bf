# @package _global_
experiment:
  target: torchffbs.experiments.gapfill.job.main
  description: "The gap filler, and the default: fit, smooth and draw, and write posterior.nc"
  reads_files: true

width: 100
tolerance: 1e-3
