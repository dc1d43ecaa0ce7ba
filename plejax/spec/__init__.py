"""What a caller states: a preset, a noise, a kernel. Nothing here imports JAX, so the command starts fast."""
