variable: null
mask: null
time: null
x: null
y: null
select: null
time_step: null
missing: null
error_variance: null
error_sd: null
keep: null
region: null
period: null
places: null
covariates: null
exposure: null
date_order: null
decimal: null
encoding: null
transform: auto
likelihood: gaussian
outlier_limit: null
width: 100
knots: cuts
samples: 1
fit_width: 30
forecast: 0
at: null
reuse: null
holdout: 0.0
tolerance: 0.001
neighbours: null
cluster: null
tile: null
window: null
method: null
repetitions: 10
seed: 0
device: cpu
dtype: float32
output_dir: whole
experiment:
  target: torchffbs.experiments.fill.main
  description: 'The main job, and the default: fit, smooth and draw, and write posterior.nc'
  reads_files: true
  methods: []
fixed:
  lengthscale: null
  smoothness: null
  persistence: null
  innovation_variance: null
  initial_variance: null
  level_variance: null
  noise_variance: null
  diffusion: null
  velocity_y: null
  velocity_x: null
  cell_means: null
model:
  target: torchffbs.experiments.simulation.advection_diffusion_model
  grid: 34
  spacing: 0.030303030303030304
  advection: 0.01
  diffusion: 4.0e-05
  damping: 1.0
  scheme: centred
  smoothness: 0.5
  lengthscale: 0.15
  initial_variance: 1.0
  innovation_variance: 0.1
  noise_variance: 0.05
data:
  steps: 20
  observed: 0.3
  gaps: random
gibbs:
  sweeps: 400
  chains: 1
  burn_in: 0.25
lorenz:
  variables: 40
  steps: 1000
  burn_in: 100
  model_noise: 0.001
scaling:
  grids:
  - 64
  - 90
  - 128
  - 180
  - 256
  - 360
  widths:
  - 20
  - 35
  - 50
  - 80
  - 120
  steps:
  - 5
  - 10
  - 20
  - 40
benchmark:
  cases:
  - paper
  - stations
  - step
  - gradient_step
  - passes
  - large_step
  - gradient
  - memory
  - large_memory
  - exact
  - large_exact
  - wider
  - counts
  - two_jobs
  - widths
  medium: 300
  large: 1000
  gradient: 127
  record: 548
  record_steps: 100
  long: 2000
  dense: 68
  widths:
  - 15
  - 30
  - 50
  - 80
  - 120
  - 200
tpw:
  fit_width: 80
  fit_iterations: 20
logger:
  target: lightning.fabric.loggers.CSVLogger
  name: logs
  version: ''
options: {}
