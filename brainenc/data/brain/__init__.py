"""Brain images and surfaces: their measurements, masks, atlases and anatomy."""
