"""The checked job: the image, its maps, its PSFs and its axes."""
