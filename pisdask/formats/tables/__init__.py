"""Tables of any length, written piece by piece, as FITS, ECSV or CSV."""
