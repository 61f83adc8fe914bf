"""Products and draws with a whole covariance, and conjugate gradients."""
