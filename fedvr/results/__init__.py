"""Private: run folders, checkpoints, figures and reports."""
