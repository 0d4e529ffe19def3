"""Point spread functions: models, preparation and extraction."""
