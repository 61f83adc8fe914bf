"""Large records, in overlapping tiles and windows on Dask: cutting, scheduling and blending. `job.py` has the steps."""
