"""The main job on records larger than memory: overlapping tiles and windows, solved by Dask workers."""
