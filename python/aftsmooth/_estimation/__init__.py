"""Estimating functions, their solvers and their variance methods. It knows no model."""
