"""From data to a model. `fit.py` has the steps in order."""
