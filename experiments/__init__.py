"""The command, its runner, and one module an experiment."""
