"""Kaplan-Meier curves of residuals, their uncertainty, and measures of accuracy."""
