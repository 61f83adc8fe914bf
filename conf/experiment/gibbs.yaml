# @package _global_
experiment:
  target: torchffbs.experiments.paper.gibbs.main
  description: "Section 5.4: Gibbs sampling of the innovation variance"
  methods: [scalable, low_rank, exact]

tolerance: 1e-4
