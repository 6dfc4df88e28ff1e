"""Variance methods, each written once against `EstimatingFunction`."""
