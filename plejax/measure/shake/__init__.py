"""Estimating the kernel of a shaken picture."""
