"""From tables, formulas and arrays to a standardised design, and back to the user's units."""
