"""Reading ``.seq`` files: their versions, their size, and what becomes of them on users' disks."""

import re
import tracemalloc

import numpy as np
import pytest

from pulseq_scans import N, Writer, spiral
from rtcorr.formats.pulseq import text
from rtcorr.formats.pulseq.file import read_file
from rtcorr.formats.pulseq.layout import Layout
from rtcorr.runtime.errors import InputError

# Two lines, written by hand. A pulse of 100 µs comes first; then 1 ms of winders; then 4 samples.
BODY = """
[DEFINITIONS]
FOV 500 500 5
[BLOCKS]
{blocks}
[RF]
1 {rf}
[TRAP]
1 -10000 100 800 100 0
2 10000 100 1600 100 0
3 -4444.44 100 800 100 0
[ADC]
1 4 400000 100 {adc}
{more}
[SHAPES]
shape_id 1
num_samples 100
1
0
0
97
shape_id 2
num_samples 100
0
0
98
"""


def by_hand(minor):
    new = minor >= 4
    rows = [
        (10, 1, 0, 0, 0),
        (100, 0, 1, 3, 0),
        (180, 0, 2, 0, 1),
        (10, 1, 0, 0, 0),
        (100, 0, 1, 0, 0),
        (180, 0, 2, 0, 1),
    ]
    lines = [
        f"{n} {ticks * new} {rf} {gx} {gy} 0 {adc}" + " 0" * (minor > 2)
        for n, (ticks, rf, gx, gy, adc) in enumerate(rows, 1)
    ]
    lines.append("7 500 0 0 0 0 0 0" if new else "7 1 0 0 0 0 0" + " 0" * (minor > 2))
    rf = {4: "500 1 2 0 0 0 0", 5: "500 1 2 0 50 0 0 0 0 0 e"}.get(minor, "500 1 2 0 0 0")
    body = BODY.format(
        blocks="\n".join(lines),
        rf=rf,
        adc="0 0" + " 0 0 0" * (minor == 5),
        more="" if new else "[DELAYS]\n1 5000",
    )
    return f"[VERSION]\nmajor 1\nminor {minor}\nrevision 1\n{body}"


def layout(content):
    return Layout(read_file(content if isinstance(content, bytes) else content.encode(), "a.seq"), None)


def k_per_m(one):
    return np.concatenate([one.paths[path].k_per_m for path in one.rows["path"]])


@pytest.mark.parametrize("minor", [2, 3, 4, 5])
def test_each_version_gives_the_k_and_times_worked_by_hand(minor):
    one = layout(by_hand(minor))
    np.testing.assert_allclose(k_per_m(one)[:, 0], [-6.5, -2.5, 1.5, 5.5] * 2, atol=1e-3)
    np.testing.assert_allclose(k_per_m(one)[:, 1], [-4] * 4 + [0] * 4, atol=1e-3)
    assert one.paths[0].start_s == pytest.approx(50e-6 + 1e-3 + 100e-6 + 200e-6, abs=1e-6)
    assert one.echo_times_s == pytest.approx([2e-3], abs=1e-6)
    assert one.volume_s == pytest.approx(2 * 2.9e-3 + 5e-3)
    assert one.space.fov_m == (0.5, 0.5)


@pytest.mark.parametrize(
    "change",
    [
        lambda s: s.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda s: s.replace(" ", " \t").replace("\n", " \n\n").encode(),
        lambda s: s.replace("\n[", "\n# Größe\n[").rstrip().encode("latin-1"),
        lambda s: s.encode("utf-16"),
    ],
)
def test_a_file_that_an_editor_has_saved_reads_the_same(change):
    np.testing.assert_array_equal(k_per_m(layout(change(by_hand(4)))), k_per_m(layout(by_hand(4))))


def test_a_file_that_is_cut_short_anywhere_is_refused():
    whole = by_hand(5).rstrip()
    for end in range(0, len(whole), 7):
        with pytest.raises(InputError, match=r"a\.seq"):
            layout(whole[:end])


@pytest.mark.parametrize("minor", [2, 3])
def test_an_old_shape_holds_differences_even_if_none_repeats(minor):
    shaped = by_hand(minor).replace("3 -4444.44 100 800 100 0\n", "[GRADIENTS]\n3 1000 3 0\n")
    file = read_file(f"{shaped}shape_id 3\nnum_samples 4\n0.25\n0.75\n-0.4\n-0.5\n".encode(), "a.seq")
    np.testing.assert_allclose(file.gradients[3].hz_per_m[1:-1], [250, 1000, 600, 100])


def test_a_later_version_is_refused():
    with pytest.raises(InputError, match=r"is of Pulseq 1\.6"):
        layout(by_hand(5).replace("minor 5", "minor 6"))


def test_a_rotation_turns_its_blocks_gradients():
    turned = re.sub(r"(?m)^([2356]( \d+){6}) 0$", r"\1 1", by_hand(5))
    turned += "[EXTENSIONS]\n1 1 1 0\nextension ROTATIONS 1\n1 0.7071068 0 0 0.7071068\n"
    x, y, z = k_per_m(layout(by_hand(5))).T
    np.testing.assert_allclose(k_per_m(layout(turned)), np.column_stack([-y, x, z]), atol=1e-4)


def test_labels_are_set_and_counted_up():
    blocks = np.zeros((5, 7), np.int32)
    blocks[:, text.ADC], blocks[:, text.EXTENSION] = [1, 0, 1, 1, 1], [1, 1, 0, 2, 3]
    parts = {
        "[EXTENSIONS]": "1 1 1 0\n2 2 1 0\n3 1 1 2",
        "extension LABELINC 1": "1 2 REP",
        "extension LABELSET 2": "1 7 REP",
    }
    assert text.extensions(parts, blocks).labels["REP"].tolist() == [2, 4, 7, 9]


def test_k_is_pypulseqs_own(tmp_path):
    writer = Writer()
    writer.excite()
    writer.move((2, 1))
    writer.refocus()
    writer.path(spiral(), blocks=3)
    one = layout(writer.write(tmp_path / "a.seq").read_bytes())
    np.testing.assert_allclose(k_per_m(one), writer.seq.calculate_kspace()[0].T, atol=5e-3)


def test_a_long_run_keeps_one_trajectory_and_little_for_each_block(tmp_path):
    writer = Writer()
    writer.excite()
    writer.epi()
    short = writer.write(tmp_path / "a.seq").read_text()
    blocks = text.sections(short.encode())["[BLOCKS]"]
    long = short.replace(blocks, blocks * 400).encode()
    layout(short)
    tracemalloc.start()
    one = layout(long)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (one.volumes, len(one.rows), len(one.paths)) == (400, 400 * N, N)
    assert peak < 12 * len(long)
