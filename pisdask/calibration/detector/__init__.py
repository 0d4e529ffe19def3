"""What a detector adds to every image that it takes: the pattern of its pixels, and stripes."""
