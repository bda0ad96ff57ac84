"""The solvers, and the one place that chooses among them."""
