"""The weights of the signs in `plejax.measure.errors`, as `python -m experiments calibrate` prints them."""

WEIGHTS: dict[str, tuple[float, ...]] = {
    "gaps": (-0.817, 0.798, -0.094, 0.194, 0.423, -1.726, -0.424, -0.145, 0.356, -0.808, 0.585, -0.28),
    "noise": (-0.143, -0.319, 0.341, 0.329, 0.03, 0.009, 0.312, 0.733, -0.563),
    "blur": (1.367, -0.25, 0.305, 0.419, -0.032, -0.22, 0.396, 0.929, -0.445),
    "shrinking": (0.534, 0.066, 0.312, 0.814, 0.023, -0.554, 0.378, 0.008, 0.107),
}
HOLES = 0.066
