"""From the bytes of each image format to a `Raster`."""
