# @package _global_
experiment:
  target: torchffbs.experiments.lorenz.main
  description: "The extended filter and the iterated smoother on Lorenz-96"

repetitions: 4
width: 100
