"""What the images' overlaps say of their places, their levels and a scan's shading."""
