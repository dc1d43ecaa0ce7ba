"""Grids of settings, on local devices or a cluster."""
