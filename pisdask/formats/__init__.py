"""Images in files. A format is a folder, with a line in the tables of `opening` and `saving`."""
