"""The main job: from a field with gaps to its fitted model, posterior mean, uncertainty and draws."""
