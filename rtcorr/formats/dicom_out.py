"""Corrected volumes as DICOM: Siemens-style mosaics, or plain MR images of one slice."""

import io
import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray
from pydicom import dcmwrite, uid
from pydicom.dataset import Dataset, FileMetaDataset

from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import StreamError
from rtcorr.scan.geometry import FLIP

LARGEST = 32767
"""Some readers take the pixels as signed."""

# The first volume's brightest voxel gets a quarter of the range, which leaves later ones room.
_FIRST_PEAK = 8192
_CSA_TYPE_CODES = {"US": 10, "IS": 6, "FD": 4, "UN": 0}
# Attributes that an MR image must have, but may leave empty. RT-Cloud fails on an empty EchoTime.
_UNKNOWN = (
    "PatientBirthDate", "PatientSex", "ReferringPhysicianName", "StudyID", "AccessionNumber",
    "PatientPosition", "PositionReferenceIndicator", "ScanOptions", "EchoTrainLength",
)  # fmt: skip


class DicomSeries:
    """One run's files. They share new UIDs and one scale, and name no patient."""

    def __init__(self, number: int) -> None:
        self._number, self._began = number, datetime.now()
        self._study, self._series, self._frame = (uid.generate_uid(None) for _ in range(3))
        self._scale: float | None = None

    def quantise(self, magnitude: Real) -> tuple[NDArray[np.uint16], int]:
        """Return a volume [i, j, k] as pictures [k, row, column], and how many voxels were clipped."""
        magnitude = np.nan_to_num(magnitude, posinf=0)
        if self._scale is None and (peak := float(magnitude.max())) > 0:
            self._scale = _FIRST_PEAK / peak
        values = np.rint(magnitude.T[:, ::-1] * np.float64(self._scale or 0))
        return values.clip(0, LARGEST).astype("<u2"), int(np.count_nonzero(values > LARGEST))

    def mosaic(
        self, pictures: NDArray[np.uint16], affine: Real, index: int, period_s: float | None, note: str
    ) -> bytes:
        """Return volume `index` as one file, with the slices in their own order."""
        count, rows, columns = pictures.shape
        if count == 1:
            return next(self.slices(pictures, affine, index, period_s, note))
        steps_mm, corner_mm = _geometry(affine, rows)
        normal = _normal(steps_mm)
        normal *= np.sign(normal @ steps_mm[:, 2])
        shear_mm = (count - 1) * np.linalg.norm(np.cross(normal, steps_mm[:, 2]))
        if shear_mm > 0.1 * np.linalg.norm(steps_mm[:, 0]):
            raise StreamError(
                "the slices are shifted against each other, which a mosaic cannot say; use dicom-slices"
            )
        side = math.ceil(math.sqrt(count))
        tiles = np.zeros((side * side, rows, columns), pictures.dtype)
        tiles[:count] = pictures
        picture = tiles.reshape(side, side, rows, columns).swapaxes(1, 2).reshape(side * rows, -1)

        image = self._image(steps_mm, index, period_s, note)
        image.ImageType = [*image.ImageType, "MOSAIC"]
        # Readers undo a mosaic only if it says that it is Siemens'.
        image.Manufacturer = "SIEMENS"
        image.AcquisitionMatrix = [columns, 0, 0, rows]
        image.private_block(0x0019, "SIEMENS MR HEADER", create=True).add_new(0x0A, "US", count)
        of_image = {
            "EchoLinePosition": ("IS", [rows // 2]),
            "NumberOfImagesInMosaic": ("US", [count]),
            "SliceNormalVector": ("FD", [f"{cosine:.8f}" for cosine in normal]),
            "AcquisitionMatrixText": ("UN", [f"{rows}*{columns}"]),
            "ProtocolSliceNumber": ("IS", [0]),
        }
        protocol = _protocol(steps_mm, corner_mm, normal, pictures.shape, period_s)
        csa = image.private_block(0x0029, "SIEMENS CSA HEADER", create=True)
        csa.add_new(0x08, "CS", "IMAGE NUM 4")
        csa.add_new(0x10, "OB", _csa_header(of_image))
        csa.add_new(0x18, "CS", "MR")
        csa.add_new(0x20, "OB", _csa_header({"MrPhoenixProtocol": ("UN", [protocol])}))
        # The stated corner is that of the whole mosaic, were it centred on the first slice.
        corner_mm = corner_mm - steps_mm[:, :2] @ (columns, rows) * (side - 1) / 2
        return _file(image, picture, corner_mm, index + 1)

    def slices(
        self, pictures: NDArray[np.uint16], affine: Real, index: int, period_s: float | None, note: str
    ) -> Iterator[bytes]:
        """Yield a file for each slice of volume `index`."""
        steps_mm, corner_mm = _geometry(affine, pictures.shape[1])
        image = self._image(steps_mm, index, period_s, note)
        image.TemporalPositionIdentifier, image.ImagesInAcquisition = index + 1, len(pictures)
        for k, picture in enumerate(pictures):
            yield _file(image, picture, corner_mm + k * steps_mm[:, 2], index * len(pictures) + k + 1)

    def _image(self, steps_mm: Real, index: int, period_s: float | None, note: str) -> Dataset:
        """Return what a volume's files share."""
        image, sizes_mm = Dataset(), np.linalg.norm(steps_mm, axis=0)
        # Readers take TR from these times, so they follow the run and not the clock.
        now = self._began + timedelta(seconds=index * period_s) if period_s else datetime.now()
        for keyword in _UNKNOWN:
            setattr(image, keyword, None)
        image.SOPClassUID, image.Modality = uid.MRImageStorage, "MR"
        image.ImageType = ["DERIVED", "SECONDARY", "M", "ND"]
        image.Manufacturer = image.ManufacturerModelName = image.PatientID = image.ProtocolName = "rtcorr"
        image.PatientName = "rtcorr^research"
        image.SeriesDescription = "rtcorr: for research only"
        image.ContentQualification = "RESEARCH"
        image.DerivationDescription = f"Field-corrected by rtcorr, and multiplied by {self._scale or 1:.8g}"
        image.ImageComments = f"Not for diagnosis. {note}"
        image.StudyInstanceUID, image.SeriesInstanceUID = self._study, self._series
        image.FrameOfReferenceUID = self._frame
        image.SeriesNumber, image.AcquisitionNumber = self._number, index + 1
        image.StudyDate = image.SeriesDate = f"{self._began:%Y%m%d}"
        image.StudyTime = image.SeriesTime = f"{self._began:%H%M%S.%f}"
        image.AcquisitionDate = image.ContentDate = f"{now:%Y%m%d}"
        image.AcquisitionTime = image.ContentTime = f"{now:%H%M%S.%f}"
        image.ScanningSequence, image.SequenceVariant, image.MRAcquisitionType = "RM", "NONE", "2D"
        image.RepetitionTime = _decimals([1e3 * period_s]) if period_s else None
        image.PixelSpacing = _decimals(sizes_mm[1::-1])
        spacing_mm = abs(float(_normal(steps_mm) @ steps_mm[:, 2]))
        image.SliceThickness = image.SpacingBetweenSlices = _decimals([spacing_mm])
        image.ImageOrientationPatient = _decimals((steps_mm / sizes_mm).T[:2].ravel())
        image.SamplesPerPixel, image.PhotometricInterpretation = 1, "MONOCHROME2"
        image.BitsAllocated, image.BitsStored, image.HighBit, image.PixelRepresentation = 16, 16, 15, 0
        image.WindowCenter, image.WindowWidth = _FIRST_PEAK // 2, _FIRST_PEAK
        return image


def _geometry(affine: Real, rows: int) -> tuple[Real, Real]:
    """Return, in LPS, the steps along a row, down a column and to the next slice, and the top left pixel."""
    to_lps = (FLIP @ affine)[:3]
    return to_lps[:, :3] * (1, -1, 1), to_lps @ (0, rows - 1, 0, 1)


def _normal(steps_mm: Real) -> Real:
    normal = np.cross(steps_mm[:, 0], steps_mm[:, 1])
    return np.asarray(normal / np.linalg.norm(normal))


def _decimals(values: Real | Sequence[float]) -> list[str]:
    """A decimal string has at most 16 characters."""
    return [f"{value + 0.0:.9g}" for value in values]


def _file(image: Dataset, picture: NDArray[np.uint16], corner_mm: Real, instance: int) -> bytes:
    image.SOPInstanceUID, image.InstanceNumber = uid.generate_uid(None), instance
    image.ImagePositionPatient = _decimals(corner_mm)
    image.Rows, image.Columns = picture.shape
    image.add_new("PixelData", "OW", picture.tobytes())
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dcmwrite(buffer := io.BytesIO(), image, enforce_file_format=True)
    return buffer.getvalue()


def _csa_header(entries: Mapping[str, tuple[str, Sequence[object]]]) -> bytes:
    """Return Siemens' CSA2 form of named entries, each with a type and its values. 77 is a fixed mark."""
    parts = [b"SV10\4\3\2\1", struct.pack("<2I", len(entries), 77)]
    for name, (kind, values) in entries.items():
        fields = len(values), kind.encode(), _CSA_TYPE_CODES[kind], len(values), 77
        parts.append(struct.pack("<64si4s3i", name.encode(), *fields))
        for value in values:
            text = f"{value}\0".encode()
            parts += [struct.pack("<4i", len(text), len(text), 77, len(text)), text, bytes(-len(text) % 4)]
    return b"".join(parts) + bytes(4)


def _protocol(
    steps_mm: Real, corner_mm: Real, normal: Real, shape: tuple[int, ...], period_s: float | None
) -> str:
    """Return the lines of Siemens' protocol from which some readers take the stack's geometry."""
    count, rows, columns = shape
    sizes_mm = np.linalg.norm(steps_mm, axis=0)
    values: dict[str, float] = {"alTR[0]": round(1e6 * period_s)} if period_s else {}
    values |= {"sKSpace.lBaseResolution": columns, "sKSpace.lPhaseEncodingLines": rows}
    for k in range(count):
        centre_mm, name = corner_mm + steps_mm @ (columns / 2, rows / 2, k), f"sSliceArray.asSlice[{k}]"
        for vector, key in ((centre_mm, "sPosition"), (normal, "sNormal")):
            values |= {f"{name}.{key}.d{axis}": vector[n] for n, axis in enumerate(("Sag", "Cor", "Tra"))}
        values[f"{name}.dThickness"] = sizes_mm[2]
        values[f"{name}.dPhaseFOV"], values[f"{name}.dReadoutFOV"] = rows * sizes_mm[1], columns * sizes_mm[0]
    values["sSliceArray.lSize"] = count
    lines = [f"{key:40} = {value:.9g}" for key, value in values.items()]
    return "\n".join(["### ASCCONV BEGIN ###", *lines, "### ASCCONV END ###"])
