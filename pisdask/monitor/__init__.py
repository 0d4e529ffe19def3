"""What a run tells the outside while it lasts: events, progress and the dashboard page."""
