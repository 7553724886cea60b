"""Run one function over a grid of parameters."""
