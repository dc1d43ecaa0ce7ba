"""What is estimated from the degraded data itself, in NumPy, so that measuring compiles nothing."""
