"""NumPy's .npy files. Ours end with a note after the last pixel, which NumPy does not read."""
