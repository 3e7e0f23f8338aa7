"""``python -m rtcorr``."""

from rtcorr.cli.main import main

main()
