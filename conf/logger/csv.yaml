# Writes logs/metrics.csv.
target: lightning.fabric.loggers.CSVLogger
name: logs
version: ""
