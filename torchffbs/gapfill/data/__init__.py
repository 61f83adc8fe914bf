"""The data as the gap filler holds them: places, values, and random numbers that are tied to both."""
