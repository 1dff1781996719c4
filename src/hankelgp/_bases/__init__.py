"""Families of functions on an interval, and their tensor products."""
