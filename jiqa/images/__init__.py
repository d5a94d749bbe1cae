"""Anything to a `Raster`; folders of images; matching their names."""
