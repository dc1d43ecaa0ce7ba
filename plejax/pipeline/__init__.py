"""The front door: validation, units, presets and tiling. NumPy in, NumPy out."""
