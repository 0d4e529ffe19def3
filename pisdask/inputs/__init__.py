"""From what the user named to a checked job: the image, its maps, its PSFs and its options, and their changes."""
