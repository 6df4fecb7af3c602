"""The reduced-space method: only the choices are unknowns, and the states are columns over the groups."""
