"""Fitting the presets' constants."""
