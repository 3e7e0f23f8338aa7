"""Readers of the images that scanners export: DICOM, PAR/REC and NIfTI."""
