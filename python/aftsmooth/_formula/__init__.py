"""From a formula and a table to a design matrix, and the same for new tables."""
