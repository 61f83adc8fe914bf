# The keys, with their types and defaults, are the schema: torchffbs.experiments.config.Config.
defaults:
  - schema
  - _self_
  - model: paper
  - data: paper
  - logger: csv
  - launcher: null
  - experiment: fill
  - method: null
  - override hydra/job_logging: none

# The runner writes output_dir itself, once a run has succeeded, so Hydra writes nothing for a job.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: outputs/.sweeps/${now:%Y-%m-%d_%H-%M-%S}
  job:
    name: torchffbs
    chdir: false
  hydra_logging:
    formatters:
      simple:
        format: "%(message)s"
