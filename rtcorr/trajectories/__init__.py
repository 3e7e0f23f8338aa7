"""Where and when each sample was taken. `trajectory.py` asks the sources in turn."""
