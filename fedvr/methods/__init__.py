"""Private: one method or family a file, maths only."""
