"""Assemble (moments to a matrix) and its adjoint, fold (a matrix to a series)."""
