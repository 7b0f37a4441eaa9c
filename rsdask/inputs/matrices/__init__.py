"""Distance matrices: square, condensed or sparse."""
