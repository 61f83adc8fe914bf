# @package _global_
# The paper's baseline: Algorithm 7 on a pattern whose first columns alone are dense.
method: low_rank
