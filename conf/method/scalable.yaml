# @package _global_
# The paper's sampler: Algorithm 7 on the hierarchical pattern.
method: scalable
