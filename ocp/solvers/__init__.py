"""The back ends that solve a `Program`. A new one is a `build` function and a line in `catalogue`."""
