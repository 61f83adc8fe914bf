# Advection and diffusion on the unit square: the paper's section 5.1, which the schema's defaults spell out.
grid: 34
