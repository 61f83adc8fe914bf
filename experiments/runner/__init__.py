"""The runner: from a command line to a folder of results.

Only `run`, `job` and `lazy_fabric` import torch, so that help and mistakes in the command come at once.
"""
