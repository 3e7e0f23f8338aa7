"""MRD's acquisition header as a NumPy record. Importing ``ismrmrd`` for it would slow every start."""

import numpy as np

_COUNTERS = (
    "kspace_encode_step_1",
    "kspace_encode_step_2",
    "average",
    "slice",
    "contrast",
    "phase",
    "repetition",
    "set",
    "segment",
)
_VECTORS = ("position", "read_dir", "phase_dir", "slice_dir", "patient_table_position")

HEAD = np.dtype([
    ("version", "<u2"),
    ("flags", "<u8"),
    *((name, "<u4") for name in ("measurement_uid", "scan_counter", "acquisition_time_stamp")),
    ("physiology_time_stamp", "<u4", 3),
    *((name, "<u2") for name in ("number_of_samples", "available_channels", "active_channels")),
    ("channel_mask", "<u8", 16),
    *((name, "<u2") for name in ("discard_pre", "discard_post", "center_sample", "encoding_space_ref")),
    ("trajectory_dimensions", "<u2"),
    ("sample_time_us", "<f4"),
    *((name, "<f4", 3) for name in _VECTORS),
    ("idx", [*((name, "<u2") for name in _COUNTERS), ("user", "<u2", 8)]),
    ("user_int", "<i4", 8),
    ("user_float", "<f4", 8),
])  # fmt: skip
