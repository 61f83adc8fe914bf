"""The gap filler's command, which is the default experiment."""
