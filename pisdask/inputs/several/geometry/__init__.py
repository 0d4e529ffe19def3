"""Where the images are said to lie, and the grid that holds them."""
