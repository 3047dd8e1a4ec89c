"""What can happen along a branch. Each kind has a file."""
