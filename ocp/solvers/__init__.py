"""The back ends that solve a `Program`. A new one is a `build(program, settings)` function and a line in `catalogue`."""
