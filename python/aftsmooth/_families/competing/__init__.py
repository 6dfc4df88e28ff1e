"""Competing risks: an AFT model for each cause's hazard, and their cumulative incidences."""
