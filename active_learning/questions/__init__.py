"""What a study asks: a probability, or the threshold that has a given one."""
