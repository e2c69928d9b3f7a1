"""What the readers of all formats share: paths, labels, values and the layout of blocks."""
