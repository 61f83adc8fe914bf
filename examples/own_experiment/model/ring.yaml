target: ring_study.ring_model
grid: 200
lengthscale: 0.3
damping: 0.95
