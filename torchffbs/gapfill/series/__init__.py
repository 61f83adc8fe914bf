"""The measurements with their gaps filled: `<variable>_filled` and `<variable>_is_filled`."""
