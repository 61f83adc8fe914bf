# @package _global_
experiment:
  target: torchffbs.experiments.paper.scaling.main
  description: "Section 4.4: time and peak memory against cells, width and steps"
  methods: [scalable]

model:
  grid: 128
data:
  steps: 10
repetitions: 3
tolerance: 1e-4
