"""Finding out whether a picture is blurred, and by what.

`evidence` holds cheap tests, `lens` fits a defocus or a Gaussian, and `choice` decides between those, a shake
and no blur.
"""
