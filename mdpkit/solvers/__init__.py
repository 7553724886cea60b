"""The algorithms, their shared stopping rule, and the proofs of their bounds."""
