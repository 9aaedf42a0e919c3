"""Methods that follow the shape of the limit state: design points and lines."""
