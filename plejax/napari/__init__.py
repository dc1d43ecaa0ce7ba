"""A napari plug-in, installed with the extra `napari`."""
