"""True runs that check and correct a surrogate's answer."""
