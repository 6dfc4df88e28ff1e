"""Failure times known only to an interval: a rank score over a spline for the errors' hazard."""
