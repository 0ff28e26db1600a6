"""State files: what is saved, how it is written, and how older versions are read."""
