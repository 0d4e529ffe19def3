"""Settings, then calibrate, plan, run and finish."""
