"""Private: readers, generators and splits."""
