"""Rows in, an additive summary out. Nothing past this layer needs all the rows."""
