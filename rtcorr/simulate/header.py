"""The MRD header of a simulated scan, with no vendor."""

from rtcorr.simulate import sequences
from rtcorr.simulate.dynamics import GAMMA_HZ_PER_T
from rtcorr.simulate.parameters import Parameters


def header(scanner: Parameters) -> str:
    """Return the XML. Like that of Siemens' converter, it says nothing of multiband."""
    (x, y), spiral = scanner.matrix, scanner.trajectory in sequences.SPIRALS

    def space(name: str, oversampling: int) -> str:
        sizes = (1e3 * scanner.fov_m[0] * oversampling, 1e3 * scanner.fov_m[1], 1e3 * scanner.thickness_m)
        matrix = tag("matrixSize", x=x * oversampling, y=y, z=1)
        return tag(name, matrix, tag("fieldOfView_mm", **dict(zip("xyz", sizes, strict=True))))

    counts = {"kspace_encoding_step_1": scanner.shots if spiral else y, "slice": scanner.slices}
    counts |= {"contrast": len(scanner.echo_times_s), "repetition": scanner.repetitions}
    ramp_us, spacing_us = sequences.RAMP_US, scanner.echo_spacing_us
    lobe, pause_us = {}, 2 * ramp_us
    if scanner.ramp_sampling:
        pause_us = sequences.PAUSE_US
        lobe = {"rampUpTime": ramp_us, "flatTopTime": spacing_us - 2 * ramp_us, "rampDownTime": ramp_us}
        lobe["acqDelayTime"] = pause_us // 2
    train = round(scanner.partial_fourier * y) // (scanner.shots * scanner.acceleration)
    lobe |= {"etl": train, "numberOfNavigators": 3, "numSamples": 2 * x}
    description = tag(
        "trajectoryDescription",
        tag("identifier", "ConventionalEPI"),
        *(tag("userParameterLong", name=name, value=value) for name, value in lobe.items()),
        tag("userParameterDouble", name="dwellTime", value=(spacing_us - pause_us) / (2 * x)),
    )
    factors = tag("accelerationFactor", kspace_encoding_step_1=scanner.acceleration, kspace_encoding_step_2=1)
    mode = tag("calibrationMode", scanner.calibration.replace("first-frame", "other"))
    encoding = tag(
        "encoding",
        space("encodedSpace", 2 if scanner.trajectory == "cartesian" else 1),
        space("reconSpace", 1),
        tag("encodingLimits", *(tag(c, minimum=0, maximum=n - 1, center=n // 2) for c, n in counts.items())),
        tag("trajectory", "spiral" if spiral else scanner.trajectory),
        description if scanner.trajectory == "epi" else "",
        tag("parallelImaging", factors, mode) if scanner.acceleration > 1 else "",
    )
    frequency_hz = round(GAMMA_HZ_PER_T * scanner.concomitant_t) if scanner.concomitant_t else 123_250_017
    timing = [tag("TR", 1e3 * scanner.repetition_time_s), *(tag("TE", 1e3 * t) for t in scanner.echo_times_s)]
    if scanner.trajectory == "epi" and not scanner.ramp_sampling:
        timing.append(tag("echo_spacing", scanner.echo_spacing_us / 1e3))
    lines = [
        '<?xml version="1.0"?>\n<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">',
        tag("studyInformation", studyInstanceUID=f"2.25.{scanner.seed + 1}"),
        tag("measurementInformation", patientPosition="HFS", protocolName=f"simulated {scanner.trajectory}"),
        tag("experimentalConditions", H1resonanceFrequency_Hz=frequency_hz),
        encoding,
        tag("sequenceParameters", *timing),
        "</ismrmrdHeader>\n",
    ]
    return "\n".join(lines)


def tag(element: str, /, *contents: object, **children: object) -> str:
    """Return an XML element."""
    inner = [f"{c:.9g}" if isinstance(c, float) else str(c) for c in contents]
    inner += [tag(name, value) for name, value in children.items()]
    return f"<{element}>{''.join(inner)}</{element}>"
