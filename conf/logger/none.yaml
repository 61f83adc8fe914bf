# No log; metrics.json is still written.
{}
