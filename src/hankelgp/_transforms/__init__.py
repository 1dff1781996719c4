"""Accumulate (points to sums) and its adjoint, evaluate (series to points)."""
