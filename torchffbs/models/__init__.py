"""What a user describes: covariance functions, transport, and the state-space model."""
