# @package _global_
experiment:
  target: torchffbs.experiments.benchmark.report.main
  description: "Speed and memory against their targets, and error against time"
  reads_files: true
