"""Reading dates and times, and putting them on evenly spaced steps."""
