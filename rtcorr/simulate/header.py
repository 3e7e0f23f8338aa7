"""The MRD header of a simulated scan, as Siemens' converter would write it."""

from typing import TYPE_CHECKING

from rtcorr.simulate import sequences
from rtcorr.simulate.dynamics import GAMMA_HZ_PER_T

if TYPE_CHECKING:
    from rtcorr.simulate.scanner import Scanner


def header(scanner: "Scanner") -> str:
    """Return the XML. Like the converter's, it says nothing of multiband."""
    (x, y), spiral = scanner.matrix, scanner.trajectory in sequences.SPIRALS

    def space(name: str, oversampling: int) -> str:
        sizes = (1e3 * scanner.fov_m[0] * oversampling, 1e3 * scanner.fov_m[1], 1e3 * scanner.thickness_m)
        matrix = _tag("matrixSize", x=x * oversampling, y=y, z=1)
        return _tag(name, matrix, _tag("fieldOfView_mm", **dict(zip("xyz", sizes, strict=True))))

    counts = {"kspace_encoding_step_1": scanner.shots if spiral else y, "slice": scanner.slices}
    counts |= {"contrast": len(scanner.echo_times_s), "repetition": scanner.repetitions}
    lobe = {
        "rampUpTime": sequences.RAMP_US,
        "flatTopTime": scanner.echo_spacing_us - 2 * sequences.RAMP_US,
        "rampDownTime": sequences.RAMP_US,
    }
    lobe |= {
        "etl": round(scanner.partial_fourier * y) // (scanner.shots * scanner.acceleration),
        "numberOfNavigators": 3,
        "numSamples": 2 * x,
    }
    lobe |= {"acqDelayTime": sequences.PAUSE_US // 2}
    description = _tag(
        "trajectoryDescription",
        _tag("identifier", "ConventionalEPI"),
        *(_tag("userParameterLong", name=name, value=value) for name, value in lobe.items()),
        _tag(
            "userParameterDouble",
            name="dwellTime",
            value=(scanner.echo_spacing_us - sequences.PAUSE_US) / (2 * x),
        ),
    )
    factors = _tag(
        "accelerationFactor", kspace_encoding_step_1=scanner.acceleration, kspace_encoding_step_2=1
    )
    encoding = _tag(
        "encoding",
        space("encodedSpace", 2 if scanner.trajectory == "cartesian" else 1),
        space("reconSpace", 1),
        _tag(
            "encodingLimits",
            *(_tag(c, minimum=0, maximum=n - 1, center=n // 2) for c, n in counts.items()),
        ),
        _tag("trajectory", "spiral" if spiral else scanner.trajectory),
        description * (scanner.trajectory == "epi"),
        _tag("parallelImaging", factors, _tag("calibrationMode", scanner.calibration))
        * (scanner.acceleration > 1),
    )
    frequency_hz = round(GAMMA_HZ_PER_T * scanner.concomitant_t) if scanner.concomitant_t else 123_250_017
    timing = [
        _tag("TR", 1e3 * scanner.repetition_time_s),
        *(_tag("TE", 1e3 * t) for t in scanner.echo_times_s),
    ]
    return "\n".join(
        [
            '<?xml version="1.0"?>\n<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">',
            _tag("studyInformation", studyInstanceUID=f"2.25.{scanner.seed + 1}"),
            _tag(
                "measurementInformation",
                patientPosition="HFS",
                protocolName=f"simulated {scanner.trajectory}",
            ),
            _tag("experimentalConditions", H1resonanceFrequency_Hz=frequency_hz),
            encoding,
            _tag("sequenceParameters", *timing),
            "</ismrmrdHeader>\n",
        ]
    )


def _tag(tag: str, /, *contents: object, **children: object) -> str:
    inner = [f"{c:.9g}" if isinstance(c, float) else str(c) for c in contents]
    return f"<{tag}>{''.join(inner)}{''.join(_tag(name, value) for name, value in children.items())}</{tag}>"
