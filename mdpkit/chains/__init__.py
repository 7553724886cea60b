"""Graph structure, linear solves, stationary distributions and simulation."""
