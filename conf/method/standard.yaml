# @package _global_
# The dense sampler, Algorithm 3: exact, at a cost that is cubic in the number of cells.
method: standard
