"""Pulseq sequences. One turns a scan with a dummy header into a scan that describes itself.

text → events (file.py) → k and time after each excitation (excitations.py) → echoes (echoes.py)
     → frames (layout.py) → an MRD header (header.py), and each readout's counters and k (playback.py)
"""
