"""Where starts come from, and which basin is the best."""
