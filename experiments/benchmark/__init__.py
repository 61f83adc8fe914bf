"""The speed and memory figures of the docs, and error against time."""
