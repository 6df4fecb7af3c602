"""From a problem in Bolza's form to a finite program: meshes, scales, rules for one interval, and errors."""
