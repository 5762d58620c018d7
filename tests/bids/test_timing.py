"""From sidecars to slice times."""

import numpy as np
import pytest

from hmt_bids.bids.derivatives.sidecars import carried_over
from tests.datasets import SIDECAR, SLICE_TIMING, make_dataset, make_image, moving_phantom, only_run, refusal

TR_ONLY = {"RepetitionTime": 2.0}
ONSETS = [0, 2, 4, 9, 11, 13, 20, 22]


def acquisition(root, sidecar, **settings):
    return only_run(make_dataset(root, sidecar=sidecar), **settings).acquisition


@pytest.mark.parametrize(
    ("sidecar", "said"),
    [
        (TR_ONLY, "no SliceTiming"),
        (TR_ONLY | {"SliceTiming": None}, "no SliceTiming"),
        (TR_ONLY | {"SliceTiming": [0] * 12}, "the same time"),
        (SIDECAR | {"MRAcquisitionType": "3D"}, "3D sequence"),
    ],
)
def test_unknown_slice_times_are_not_guessed(tmp_path, sidecar, said):
    assert acquisition(tmp_path, sidecar).timing_source == ("none" if "3D" in said else "unknown")
    run = only_run(tmp_path, slice_order="none")
    assert not run.acquisition.slice_offsets_s.any() and run.acquisition.timing_source == "none"
    assert said in run.warnings[0].text and "per volume" in run.warnings[0].text


@pytest.mark.parametrize(
    ("order", "acquired"),
    [
        ("ascending", [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11]),
        ("descending", [11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0]),
        ("interleaved-even", [0, 2, 4, 6, 8, 10, 1, 3, 5, 7, 9, 11]),
        ("interleaved-odd", [1, 3, 5, 7, 9, 11, 0, 2, 4, 6, 8, 10]),
    ],
)
def test_slice_order_supplies_the_times(tmp_path, order, acquired):
    offsets_s = acquisition(tmp_path, TR_ONLY, slice_order=order).slice_offsets_s
    np.testing.assert_allclose(offsets_s[acquired], np.arange(12) / 6)


def test_slice_order_does_not_overrule_the_sidecar(tmp_path):
    assert list(acquisition(tmp_path, SIDECAR, slice_order="descending").slice_offsets_s) == SLICE_TIMING


def test_slice_order_follows_a_declared_multiband_factor(tmp_path):
    found = acquisition(
        tmp_path, TR_ONLY | {"MultibandAccelerationFactor": 3}, slice_order="interleaved-even"
    )
    assert [list(group) for group in found.groups] == [[0, 4, 8], [2, 6, 10], [1, 5, 9], [3, 7, 11]]


def test_a_minus_reverses_the_list(tmp_path):
    found = acquisition(tmp_path, SIDECAR | {"SliceEncodingDirection": "k-"})
    assert list(found.slice_offsets_s) == SLICE_TIMING[::-1]


def test_undeclared_multiband_is_grouped_despite_jitter_and_unequal_groups(tmp_path):
    times = [0, 0.8, 1.6, 0.4, 1.2, 0.0025, 0.7975, 1.6025, 0.4, 1.2025, 0.005, 0.8]
    found = acquisition(tmp_path, TR_ONLY | {"SliceTiming": times})
    assert [list(group) for group in found.groups] == [[0, 5, 10], [3, 8], [1, 6, 11], [4, 9], [2, 7]]


@pytest.mark.parametrize(
    "sparse",
    [
        {"RepetitionTime": 2.0, "DelayTime": 0.8},
        {"RepetitionTime": 2.0, "DelayTime": 0.8, "AcquisitionDuration": 16},
        {"VolumeTiming": ONSETS, "FrameAcquisitionDuration": 1.2},
        {"VolumeTiming": ONSETS, "AcquisitionDuration": 1.2},
    ],
)
def test_sparse_slices_take_only_the_time_of_acquisition(tmp_path, sparse):
    found = acquisition(tmp_path, sparse, slice_order="ascending")
    np.testing.assert_allclose(found.slice_offsets_s, np.arange(12) * 0.1)


def test_volume_timing_gives_real_times(tmp_path):
    found = acquisition(tmp_path, {"VolumeTiming": ONSETS, "SliceTiming": SLICE_TIMING})
    assert found.slice_times_s[3, 1] == 10.0
    assert found.repetition_time_s == 2.0


def test_discarded_volumes_shift_nothing(tmp_path):
    discarded = {"NumberOfVolumesDiscardedByScanner": 3, "NumberOfVolumesDiscardedByUser": 2}
    run = only_run(make_dataset(tmp_path, sidecar=SIDECAR | discarded, events="onset\tduration\n4\t2\n"))
    assert list(run.acquisition.volume_onsets_s[:2]) == [0, 2]
    assert list(run.events.onsets_s) == [4]


@pytest.mark.parametrize(
    ("sidecar", "cause"),
    [
        (TR_ONLY | {"SliceTiming": [1000 * time for time in SLICE_TIMING]}, "milliseconds"),
        (TR_ONLY | {"SliceTiming": [time - 1 for time in SLICE_TIMING]}, "reference slice"),
        (TR_ONLY | {"SliceTiming": [1.5 * time for time in SLICE_TIMING]}, "RepetitionTime is wrong"),
        (TR_ONLY | {"SliceTiming": list(range(1, 13))}, "slice numbers"),
        (TR_ONLY | {"SliceTiming": SLICE_TIMING[:-1]}, "11 entries for 12 slices along k. The image was"),
        (TR_ONLY | {"SliceTiming": [0.1] * 20}, "lie along i, say so in SliceEncodingDirection"),
        (TR_ONLY | {"SliceTiming": "interleaved"}, "Expected a list"),
        (TR_ONLY | {"SliceTiming": [*SLICE_TIMING[:-1], float("nan")]}, "holds nan"),
        (SIDECAR | {"SliceEncodingDirection": "z"}, "Expected i, j, k"),
        (TR_ONLY | {"SliceTiming": [time / 1000 for time in SLICE_TIMING]}, "divided by 1000 twice"),
        (TR_ONLY | {"SliceTiming": [time / 30 for time in SLICE_TIMING]}, "a slice every 5.6 ms"),
        ({"RepetitionTime": 0.1}, "no scanner excites 12 times"),
        ({"RepetitionTime": 0.2, "EchoTime": 0.25}, "no scanner can do"),
        ({"VolumeTiming": [each - 5 for each in ONSETS]}, "Expected seconds from 0 up"),
        ({"RepetitionTime": 2000}, "milliseconds"),
        ({"RepetitionTime": 0}, "from 0.02"),
        ({"RepetitionTime": 0.002}, "from 0.02"),
        ({"RepetitionTime": "2,0"}, "plain number"),
        ({}, "no sidecar gives RepetitionTime"),
        (None, "no sidecar gives RepetitionTime"),
        ({"VolumeTiming": ONSETS[1:]}, "7 entries for 8 volumes"),
        ({"VolumeTiming": ONSETS[::-1]}, "does not increase"),
        ({"VolumeTiming": ONSETS}, "the time that one volume takes"),
        (TR_ONLY | {"MultibandAccelerationFactor": 5}, "do not divide"),
    ],
)
def test_doubtful_timing_is_refused_with_its_likely_cause(tmp_path, sidecar, cause):
    message = refusal(make_dataset(tmp_path, sidecar=sidecar), slice_order="ascending")
    assert "sub-01_task-tap_bold.nii.gz" in message and cause in message


@pytest.mark.parametrize(
    ("value", "unit", "warned"),
    [(0, "sec", True), (2000, "sec", True), (2.5, "sec", True), (2000, "msec", False)],
)
def test_the_sidecars_repetition_time_wins(tmp_path, value, unit, warned):
    image = make_image(moving_phantom())
    image.header["pixdim"][4] = value
    image.header.set_xyzt_units("mm", unit)
    run = only_run(make_dataset(tmp_path, image=image), motion_only=True)
    assert run.acquisition.repetition_time_s == 2.0
    assert ["sidecar's was used" in warning.text for warning in run.warnings] == [True] * warned


def test_the_sidecars_slice_axis_wins_over_the_headers(tmp_path):
    image = make_image(moving_phantom())
    image.header.set_dim_info(slice=0)
    run = only_run(make_dataset(tmp_path, image=image, sidecar=SIDECAR | {"SliceEncodingDirection": "k"}))
    assert run.storage.slice_axis == 2
    assert "dim_info has the slices along i" in run.warnings[0].text


def test_nonsense_in_an_optional_field_does_not_cost_the_run(tmp_path):
    found = acquisition(
        tmp_path, SIDECAR | {"FlipAngle": "n/a", "SliceThickness": "3", "MagneticFieldStrength": 7}
    )
    assert (found.flip_angle_deg, found.slice_thickness_mm, found.field_strength_t) == (None, 3, 7)


def test_a_delay_in_milliseconds_is_named_even_where_slice_times_make_it_needless(tmp_path):
    run = only_run(make_dataset(tmp_path, sidecar=SIDECAR | {"DelayTime": 200}))
    assert "DelayTime is 200" in run.warnings[0].text and run.acquisition.timing_source == "sidecar"


@pytest.mark.parametrize(("stated", "written"), [(24, 2.0), (1.9, 1.9)])
def test_the_whole_runs_duration_is_not_written_as_a_frames(tmp_path, stated, written):
    sidecar = {"VolumeTiming": ONSETS, "SliceTiming": SLICE_TIMING, "AcquisitionDuration": stated}
    run = only_run(make_dataset(tmp_path, sidecar=sidecar))
    fields = carried_over(run, run.acquisition, 0, native=True, retimed=True)
    assert fields["FrameAcquisitionDuration"] == pytest.approx(written, abs=1e-3)
