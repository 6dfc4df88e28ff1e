"""The door: users' tables, formulas and options become checked arrays."""
