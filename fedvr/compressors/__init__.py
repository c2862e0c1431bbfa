"""Private: operators, their constants and their byte formats."""
