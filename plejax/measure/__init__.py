"""Estimates that are made from the degraded image itself. Most run in NumPy, so they compile nothing."""
