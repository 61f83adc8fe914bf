# @package _global_
# Conjugate gradients to `tolerance`, with the hierarchical smoother as the preconditioner.
method: exact
