# The values fitted in the paper's section 6, on as many cells as its data have. Distances are in degrees.
grid: 126
spacing: 0.125
advection: 0.0
diffusion: 7.3e-4 # 3e-6 on the unit square
damping: 0.9
smoothness: 1.5
lengthscale: 1.732 # range 1, in a form without the square root of 3
initial_variance: 74.7
innovation_variance: 8.3
noise_variance: 1.63
