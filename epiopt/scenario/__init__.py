"""Scenarios: reading and checking them, building their model, and running them."""
