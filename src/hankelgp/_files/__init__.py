"""Tables in; tables, grids and models out."""
