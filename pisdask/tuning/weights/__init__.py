"""Choosing the weights and the iteration count by how well they predict photons that were held out."""
