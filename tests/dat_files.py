"""Simulated scans as Siemens ``.dat`` files, laid out with no help from the reader's library."""

import struct

import numpy as np
from scipy.spatial.transform import Rotation

from rtcorr.formats.mrd_header import parse_header
from rtcorr.scan.head import HEAD

PATIENT, BIRTHDAY = "Roe^Jane", "19870412"
END, PHYSIOLOGY = 1 << 0, 1 << 5
# From MRD's flag to the scanner's bit.
_BITS = {7: 28, 8: 29, 19: 25, 20: 22, 21: 23, 22: 24, 23: 1, 24: 21, 63: 38}
_COUNTERS = ["kspace_encode_step_1", "average", "slice", "kspace_encode_step_2", "contrast", "phase"]
_COUNTERS += ["repetition", "set", "segment"]


def protocol(scanner, **changes):
    """A scan's protocol as bytes. A change names a value of any section; None takes it out."""
    p, (columns, lines) = parse_header(scanner.xml), scanner.matrix
    first = next(iter(scanner.blocks()))[0]
    lobe = [p.parameters.get(name, 0) for name in ("rampUpTime", "flatTopTime", "rampDownTime")]
    sections = {
        "Config": {
            "MeasUID": 41, "tPatientName": PATIENT, "PatientBirthDay": BIRTHDAY, "PatientLOID": "6.0.61234",
            "StudyLOID": "6.0.65678", "ImageColumns": columns, "ImageLines": lines, "phaseOversampling": None,
        },
        "Dicom": {
            "tPatientName": PATIENT, "tProtocolName": "rest & task", "DeviceSerialNumber": "99",
            "lFrequency": 123_250_017, "tSequenceVariant": "SK",
        },
        "Meas": {
            "PatientID": PATIENT, "tPatientPosition": "HFS", "ReconMeasDependencies": [0, 0, 0],
            "iNoOfFourierColumns": first.samples, "flReadoutOSFactor": first.samples / columns,
            "iNoOfFourierLines": p.declared("kspace_encoding_step_1"), "iPEFTLength": lines,
            "alRegridMode": [2 if any(lobe) else 1, 1], "alRegridRampupTime": [int(lobe[0]), 0],
            "alRegridFlattopTime": [int(lobe[1]), 0], "alRegridRampdownTime": [int(lobe[2]), 0],
            "tICEProgramName": "%SiemensIceProgs%\\IceProgram2D",
            "lEchoSpacing": scanner.echo_spacing_us if p.epi else None,
        },
        "MeasYaps": {
            "ucSequenceType": 4 if p.epi else 1,
            "sRXSPEC.alDwellTime[0]": round(1e3 * first.dwell_us),
            "alTR[0]": round(1e6 * p.repetition_time_s),
            **{f"alTE[{n}]": round(1e6 * t) for n, t in enumerate(scanner.echo_times_s)},
            "lContrasts": len(scanner.echo_times_s), "lRepetitions": scanner.repetitions - 1 or None,
            "sSliceArray.lSize": scanner.slices,
            "sSliceArray.asSlice[0].dThickness": 1e3 * scanner.thickness_m,
            "sSliceArray.asSlice[0].dReadoutFOV": 1e3 * scanner.fov_m[0],
            "sSliceArray.asSlice[0].dPhaseFOV": 1e3 * scanner.fov_m[1], "sKSpace.lBaseResolution": columns,
            "sKSpace.lPhaseEncodingLines": lines, "sKSpace.ucTrajectory": "0x1",
            "sPat.lAccelFactPE": scanner.acceleration,
            "sSliceAcceleration.lMultiBandFactor": scanner.multiband,
            "sWipMemBlock.tFree": None,
        },
    }  # fmt: skip
    assert changes.keys() <= {name for values in sections.values() for name in values}
    body = b""
    for section, values in sections.items():
        values = {name: new for name, old in values.items() if (new := changes.get(name, old)) is not None}
        text = (_ascconv if section == "MeasYaps" else _xprotocol)(values).encode("latin-1") + b"\0"
        body += section.encode() + b"\0" + struct.pack("<I", len(text)) + text
    body += bytes(-(len(body) + 8) % 32)
    return struct.pack("<II", len(body) + 8, len(sections)) + body


def _ascconv(values):
    lines = "".join(f"{name}\t = \t{value}\n" for name, value in values.items())
    return f"### ASCCONV BEGIN ###\n{lines}### ASCCONV END ###\n"


def _xprotocol(values):
    def entry(name, value):
        if isinstance(value, str):
            return f'<ParamString."{name}">  {{ "{value}"  }}'
        if isinstance(value, float):
            return f'<ParamDouble."{name}">  {{ <Precision> 6  {value:f}  }}'
        return f'<ParamLong."{name}">  {{ {" ".join(map(str, np.ravel(value)))}  }}'

    return "<XProtocol>\n{\n" + "\n".join(entry(*item) for item in values.items()) + "\n}\n"


def adc(readout, vb=False):
    """A readout as the scanner stores it."""
    head = np.frombuffer(readout.head, HEAD)[0]
    mask = sum(1 << bit for flag, bit in _BITS.items() if readout.flags >> (flag - 1) & 1)
    axes = np.column_stack([head["phase_dir"], head["read_dir"], head["slice_dir"]])
    x, y, z, w = Rotation.from_matrix(axes).as_quat()
    place = struct.pack("<7f", *head["position"], w, x, y, z)
    start = struct.pack("<5I", 0, 41, readout.scan_counter, readout.time_stamp, 0)
    middle = struct.pack(
        "<Q2H9H10x4xH2x8xH2x", mask, *readout.data.shape[::-1], *(head["idx"][name] for name in _COUNTERS),
        readout.centre_sample, readout.centre_line,
    )  # fmt: skip
    if vb:
        return b"".join(start + middle + bytes(16) + place + bytes(4) + row.tobytes() for row in readout.data)
    coils = b"".join(bytes(32) + row.tobytes() for row in readout.data)
    return start + bytes(20) + middle + place + bytes(64) + coils


def packet(mask, length=352, vb=False):
    """A record without samples. The top bits of its length are flags."""
    return struct.pack(f"<I{16 if vb else 36}xQ", length | 1 << 25, mask).ljust(length, b"\0")


def measurement(head, readouts, vb=False):
    """A protocol and readouts, with physiological data ahead of them and among them."""
    records = [adc(readout, vb) for readout in readouts]
    records[1:1] = [packet(PHYSIOLOGY, 1000, vb)]
    return b"".join([head, packet(PHYSIOLOGY, vb=vb), *records, packet(END, vb=vb)])


def multi_raid(measurements, lengths=True):
    """A file as since VD, of measurements by their numbers."""
    table, body = struct.pack("<II", 0, len(measurements)), b""
    for uid, one in measurements.items():
        table += struct.pack(
            "<IIQQ64s64s", uid, 7, 10240 + len(body), len(one) * lengths, PATIENT.encode(), b""
        )
        body += one + bytes(-len(one) % 512 * lengths)
    return table.ljust(10240, b"\0") + body
