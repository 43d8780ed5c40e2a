"""What is built on many solves."""
