"""Estimators with nothing to tune: arrays in, results out."""
