# @package _global_
experiment:
  target: torchffbs.experiments.paper.crps.main
  description: "Section 5.3: CRPS of the draws, relative to the standard sampler's"
  methods: [scalable, low_rank, standard, exact]

samples: 50
tolerance: 1e-4
