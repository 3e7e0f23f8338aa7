"""A measurement's protocol as an MRD header. Only the values named here leave it: none names the patient."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from rtcorr.formats.images import siemens
from rtcorr.formats.mrd_xml import Tree, counter_tree, elements, header_xml, parameter_trees, space_tree
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan import limits
from rtcorr.scan.protocol import EPI_DESCRIPTION

_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
_EPI_SEQUENCE = 4
_TRAPEZOID, _SINUSOID = 2, 4
_LOBE_TIMES = {
    "rampUpTime": "alRegridRampupTime",
    "rampDownTime": "alRegridRampdownTime",
    "flatTopTime": "alRegridFlattopTime",
    "acqDelayTime": "alRegridDelaySamplesTime",
}
_CALIBRATION_MODES = {2: "embedded", 4: "separate", 8: "separate"}


class TwixProtocol:
    """The sections that twixtools has parsed. A value's path is as in ``MeasYaps.sRXSPEC.alDwellTime.0``."""

    def __init__(self, sections: Mapping[str, Any]) -> None:
        self._sections = sections

    def text(self, path: str) -> str:
        """Return a value, which is empty if it is absent."""
        value: Any = self._sections
        try:
            for key in path.split("."):
                value = value[int(key) if key.isdigit() else key]
        except (LookupError, TypeError):
            return ""
        if isinstance(value, list | dict):
            return ""
        return printable(f"{value:.15g}" if isinstance(value, float) else value, 200).strip('" ')

    def number(self, *paths: str) -> float:
        """Return the first value that is there, or else 0: the scanner leaves zeros out."""
        for text in map(self.text, paths):
            with suppress(ValueError):
                if 0 < abs(value := int(text, 16) if text.startswith("0x") else float(text)) < 1e15:
                    return value
        return 0

    def count(self, path: str) -> int:
        """Return a value that is at least 1."""
        return max(int(self.number(path)), 1)

    @property
    def ascconv(self) -> str:
        """The text of the section ``MeasYaps``."""
        return str(self._sections.get("MeasYaps_raw", ""))

    @property
    def dwell_us(self) -> float:
        return self.number("MeasYaps.sRXSPEC.alDwellTime.0") / 1e3

    @property
    def noise_uid(self) -> int:
        """The number of the noise measurement that this one depends on, or 0."""
        named = self.text("Meas.ReconMeasDependencies").split()  # An RF map, a coil map, and noise.
        return int(named[2]) if len(named) > 2 and named[2].isdecimal() else 0


def mrd_header(protocol: TwixProtocol) -> str:
    """Return the XML that the converter writes with its stylesheet for EPI, or else with its default one."""
    text, number = protocol.text, protocol.number
    if re.search("Spec(?!ial)", text("Meas.tICEProgramName")):  # The scanner's own reconstruction.
        raise InputError("the .dat file holds spectroscopy; give an imaging scan")
    echoes = min(protocol.count("MeasYaps.lContrasts"), limits.ECHOES)
    tree = {
        "measurementInformation": _measurement(protocol),
        "acquisitionSystemInformation": {
            "systemVendor": "SIEMENS",  # It decides the signal's sign, so it cannot be left to the protocol.
            "systemModel": text("Dicom.ManufacturersModelName"),
            "systemFieldStrength_T": number("Meas.flMagneticFieldStrength") or None,
        },
        "experimentalConditions": {"H1resonanceFrequency_Hz": number("Dicom.lFrequency")},
        "encoding": _encoding(protocol),
        "sequenceParameters": {
            "TR": number("MeasYaps.alTR.0") / 1e3,
            "TE": [number(f"MeasYaps.alTE.{echo}") / 1e3 for echo in range(echoes)],
            "flipAngle_deg": number("MeasYaps.adFlipAngleDegree.0") or None,
            "echo_spacing": number("Meas.lEchoSpacing") / 1e3 or None,
        },
        "userParameters": _user_parameters(protocol),
    }
    return header_xml(elements(tree))


def _measurement(protocol: TwixProtocol) -> Tree:
    text = protocol.text
    # These are the scanner's database keys, which tell examinations apart. XA's are UUIDs.
    patient, study = text("Config.PatientLOID"), text("Config.StudyLOID")
    keys = [study[28:]] * 2 if len(study) > 28 else [patient[5:], study[5:]]
    visit = "_".join([text("Dicom.DeviceSerialNumber"), *keys])
    noise = {"dependencyType": "Noise", "measurementID": f"{visit}_{protocol.noise_uid}"}
    table_mm = [protocol.number(f"Dicom.lGlobalTablePos{axis}") for axis in ("Sag", "Cor", "Tra")]
    return {
        "measurementID": f"{visit}_{text('Config.MeasUID')}",
        "patientPosition": text("Meas.tPatientPosition"),
        "relativeTablePosition": dict(zip("xyz", table_mm, strict=True)),
        "protocolName": text("Dicom.tProtocolName"),
        "measurementDependency": noise if protocol.noise_uid else None,
        "frameOfReferenceUID": text("Meas.tFrameOfReference"),
    }


def _encoding(protocol: TwixProtocol) -> Tree:
    number, count = protocol.number, protocol.count
    width, height, thickness = (
        number(f"MeasYaps.sSliceArray.asSlice.0.d{name}") for name in ("ReadoutFOV", "PhaseFOV", "Thickness")
    )
    base = count("MeasYaps.sKSpace.lBaseResolution")
    # XA may leave out the image's matrix. Its pixels are square.
    columns = number("Config.ImageColumns") or base
    lines = number("Config.ImageLines") or round(columns * height / (width or 1), 0)
    trajectory = _trajectory(protocol)
    samples, oversampling = base, 1.0
    if trajectory == "cartesian":
        samples, oversampling = count("Meas.iNoOfFourierColumns"), number("Meas.flReadoutOSFactor") or 1
    encoded_lines = count("Meas.iPEFTLength") // (2 if number("MeasYaps.sKSpace.uc2DInterpolation") else 1)
    extra = number("Config.phaseOversampling", "MeasYaps.sKSpace.dPhaseOversamplingForDialog")
    partitions = count("Meas.iNoOfFourierPartitions")
    return {
        "encodedSpace": space_tree(
            (samples, encoded_lines, partitions), (width * oversampling, height * (1 + extra), thickness)
        ),
        "reconSpace": space_tree((columns, lines, partitions), (width, height, thickness)),
        "encodingLimits": {
            "kspace_encoding_step_1": counter_tree(
                count("Meas.iNoOfFourierLines"), count("MeasYaps.sKSpace.lPhaseEncodingLines") // 2
            ),
            "kspace_encoding_step_2": counter_tree(partitions, partitions // 2),
            "average": counter_tree(count("MeasYaps.lAverages")),
            "slice": counter_tree(count("MeasYaps.sSliceArray.lSize")),
            "contrast": counter_tree(count("MeasYaps.lContrasts")),
            "phase": counter_tree(count("MeasYaps.sPhysioImaging.lPhases")),
            "repetition": counter_tree(int(number("MeasYaps.lRepetitions")) + 1),
            "set": counter_tree(count("Meas.iNSet")),
        },
        "trajectory": trajectory,
        "trajectoryDescription": _epi_description(protocol) if trajectory == "epi" else None,
        "parallelImaging": {
            "accelerationFactor": {
                "kspace_encoding_step_1": count("MeasYaps.sPat.lAccelFactPE"),
                "kspace_encoding_step_2": count("MeasYaps.sPat.lAccelFact3D"),
            },
            "calibrationMode": _CALIBRATION_MODES.get(count("MeasYaps.sPat.ucRefScanMode"), "other"),
        },
    }


def _trajectory(protocol: TwixProtocol) -> str:
    """Return MRD's type of trajectory. To the scanner, an EPI's is Cartesian."""
    trajectory = _TRAJECTORIES.get(protocol.count("MeasYaps.sKSpace.ucTrajectory"), "other")
    regridded = protocol.number("Meas.alRegridMode.0") in (_TRAPEZOID, _SINUSOID)
    epi = regridded or "EP" in protocol.text("Dicom.tScanningSequence")
    epi |= protocol.number("MeasYaps.ucSequenceType") == _EPI_SEQUENCE
    return "epi" if epi and trajectory == "cartesian" else trajectory


def _epi_description(protocol: TwixProtocol) -> Tree:
    mode = protocol.number("Meas.alRegridMode.0")
    if mode == _SINUSOID:
        raise InputError("the EPI's read gradient is sinusoidal; convert it to MRD, and give --trajectory")
    whole: Tree = {"etl": protocol.count("MeasYaps.sFastImaging.lEPIFactor"), "numberOfNavigators": 3}
    if mode == _TRAPEZOID:
        whole |= {name: protocol.number(f"Meas.{key}.0") for name, key in _LOBE_TIMES.items()}
    samples = "Meas.alRegridDestSamples.0" if mode == _TRAPEZOID else "Meas.iNoOfFourierColumns"
    return {
        "identifier": EPI_DESCRIPTION,
        "userParameterLong": parameter_trees(whole | {"numSamples": protocol.count(samples)}),
        "userParameterDouble": parameter_trees({"dwellTime": protocol.dwell_us}),
    }


def _user_parameters(protocol: TwixProtocol) -> Tree:
    multiband = protocol.count("MeasYaps.sSliceAcceleration.lMultiBandFactor")
    shim = siemens.shim(siemens.parse_protocol(protocol.ascconv.encode("latin-1")))
    pulseq = _pulseq(protocol)
    texts = {"ShimSetting": " ".join(f"{value:g}" for value in shim), **pulseq}
    # Pulseq's interpreter scales the gradients along x, y and z by these percentages.
    scales = {
        f"sWipMemBlock.adFree[{n}]": protocol.number(*(f"MeasYaps.sWi{p}MemBlock.adFree.{n}" for p in "pP"))
        for n in ((1, 2, 3) if any(pulseq.values()) else ())
    }
    return {
        "userParameterLong": parameter_trees({"MB_factor": multiband if multiband > 1 else None}),
        "userParameterDouble": parameter_trees(scales),
        "userParameterString": parameter_trees(texts),
    }


def _pulseq(protocol: TwixProtocol) -> dict[str, str]:
    """Return the name and the MD5 signature of the ``.seq`` file, if Pulseq's interpreter noted them."""
    # twixtools passes over texts with spaces.
    name = re.search(r'^sWi[pP]MemBlock\.tFree\s*=\s*"+(.*\.seq)"', protocol.ascconv, re.MULTILINE)
    signature = re.fullmatch("[0-9a-f]{32}", protocol.text("Dicom.tSequenceVariant"))
    return {
        "PulseqFile": printable(re.split(r"[\\/]", name[1])[-1], 200) if name else "",
        "PulseqSignature": signature[0] if signature else "",
    }
