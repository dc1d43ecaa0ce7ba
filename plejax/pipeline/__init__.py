"""The public tasks on NumPy arrays, Dask arrays and documents.

This package checks the arguments, estimates the damage, converts units and cuts the image into tiles, which
`plejax.functional` then restores in JAX.
"""
