"""From readouts to images, live and offline. Read `chain.py` first."""
