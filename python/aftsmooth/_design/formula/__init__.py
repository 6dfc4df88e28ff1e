"""From a formula and a table to a model matrix, and the same for new tables."""
