# @package _global_
experiment:
  target: torchffbs.experiments.paper.timing.main
  description: "The paper's Table 1: seconds for one draw from scratch"
  methods: [scalable, low_rank, standard, exact]

tolerance: 1e-4
