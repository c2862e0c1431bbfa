"""Private: what theory says of a scenario, without running it."""
