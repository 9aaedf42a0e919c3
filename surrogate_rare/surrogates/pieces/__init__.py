"""An output with kinks, as the least or the greatest of a few smooth pieces."""
