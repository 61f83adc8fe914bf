# @package _global_
experiment:
  target: torchffbs.experiments.paper.pictures.main
  description: "Figures 1 and 2: the hierarchy, and a sample realisation"
