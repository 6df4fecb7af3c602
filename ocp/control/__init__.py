"""Optimal control: the problem, its transcriptions, the search for a good basin, refinement and verification."""
