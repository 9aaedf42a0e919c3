"""The families of copulas. `sr.copulas` lists the public ones."""
