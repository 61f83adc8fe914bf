# Writes event files in logs. View them with `tensorboard --logdir OUTPUT_DIR`.
target: lightning.fabric.loggers.TensorBoardLogger
name: logs
version: ""
