"""Private: the server actor, and the cluster around it."""
