"""Many runs: sweeps over a grid, solvers side by side, and the executors that share the work."""
