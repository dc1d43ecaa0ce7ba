"""Fitting a kernel of any shape to a blurred gray picture, at one scale."""
