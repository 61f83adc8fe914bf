"""Loading values onto steps and places, whole or in parts."""
