# @package _global_
experiment:
  target: torchffbs.experiments.nongaussian.main
  description: "Counts and other data that are not Gaussian, against the dense Laplace solution"
  methods: [scalable, low_rank, exact]

data:
  observed: 0.1
repetitions: 3
tolerance: 1e-4
