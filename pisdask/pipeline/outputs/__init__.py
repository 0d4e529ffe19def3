"""What a run leaves behind: its claim, its stored tiles, its record and its summary."""
