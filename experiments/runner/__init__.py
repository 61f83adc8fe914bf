"""The runner: from a command line to a folder of results.

Only `run` and `job` import torch and Lightning, so that help and mistakes in the command come at once.
"""
