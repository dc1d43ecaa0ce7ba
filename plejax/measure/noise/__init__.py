"""Finding a model of the noise in an image."""
