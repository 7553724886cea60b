"""Numba loops on plain arrays.

Kernels that call each other share a file, because numba's cache does not notice edits to other files.
"""
