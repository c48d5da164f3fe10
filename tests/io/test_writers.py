"""Each format, opened by its usual reader."""

import logging
from dataclasses import replace

import nibabel
import numpy as np
import PIL.Image
import PIL.ImageSequence
import pydicom
import pytest

from support.frames import UNCORRECTED, dicom_values, disc, make_image
from tmussels.exceptions import InputError
from tmussels.io.images.writers import FORMATS, ImageWriter
from tmussels.simulator.geometry import OBLIQUE, Geometry

RAMP = np.arange(24 * 32, dtype=np.float32).reshape(24, 32)
RAS = np.array([-1, -1, 1])


@pytest.fixture
def write(tmp_path):
    def write(ending, images, xml=""):
        path = tmp_path / f"out{ending}"
        writer = ImageWriter(path, ending, xml)
        for image in images:
            writer.add(image)
        writer.close()
        return path

    return write


def read_dicom(folder):
    return [pydicom.dcmread(path) for path in sorted(folder.iterdir())]


def place(image, row, column):
    """Where MRD puts a pixel, in patient axes."""
    head = image.head
    (rows, columns) = image.data.shape[-2:]
    along_x, along_y = head["field_of_view"][:2] * ((column - columns // 2) / columns, (row - rows // 2) / rows)
    return head["position"] + along_x * head["read_dir"] + along_y * head["phase_dir"]


def oblique_slices(order, frames=1):
    return [
        make_image(
            RAMP + 1000 * n + 10000 * frame,
            OBLIQUE,
            slice=counter,
            repetition=frame,
            position=OBLIQUE.position + 7.5 * n * OBLIQUE.slice_dir,
        )
        for frame in range(frames)
        for counter, n in enumerate(order)
    ]


def test_a_png_of_one_image_is_that_image(write):
    picture = np.asarray(PIL.Image.open(write(".png", [make_image(RAMP, field_of_view=(64, 48, 5))])))
    assert picture.shape == RAMP.shape
    np.testing.assert_allclose(picture, 255 * RAMP / RAMP.max(), atol=1.5)


def test_pictures_have_square_pixels(write):
    assert PIL.Image.open(write(".png", [make_image(RAMP, field_of_view=(64, 96, 5))])).size == (32, 48)


def test_a_png_tiles_a_series_in_order_under_one_window(write):
    images = [make_image(disc() * (n + 1), slice=n % 2, repetition=n // 2) for n in (2, 0, 3, 1)]
    centres = np.asarray(PIL.Image.open(write(".png", images)))[16::32, 16::32]
    np.testing.assert_allclose(centres, [[64, 128], [191, 255]], atol=1)


def test_a_png_says_when_it_leaves_images_out(write, caplog):
    picture = PIL.Image.open(write(".png", [make_image(disc(8), repetition=n) for n in range(130)]))
    assert picture.size == (80, 80)
    assert "100 of the 130" in caplog.text


def test_the_uncorrected_series_stands_on_the_left(write):
    images = [make_image(disc()), make_image(disc(background=0.4), attributes=UNCORRECTED, image_series_index=2)]
    before, after = np.hsplit(np.asarray(PIL.Image.open(write(".png", images))), 2)
    assert (before[-1, 0], after[-1, 0]) == (102, 0)
    assert before[:30].max() > 200, "a title"


@pytest.mark.parametrize("counter", ["repetition", "slice", "phase"])
def test_a_gif_plays_the_series_under_one_window(write, counter):
    gif = PIL.Image.open(write(".gif", [make_image(disc() * (n + 1), **{counter: n}) for n in range(5)]))
    centres = [frame.convert("L").getpixel((16, 16)) for frame in PIL.ImageSequence.Iterator(gif)]
    assert centres == [51, 102, 153, 204, 255]


def test_a_gif_shows_slices_side_by_side(write):
    gif = PIL.Image.open(
        write(".gif", [make_image(disc() * (n + 1), slice=n % 2, repetition=n // 2) for n in range(5)])
    )
    assert (gif.size, gif.n_frames) == ((64, 32), 3)


@pytest.mark.parametrize("ending", [".nii", ".nii.gz"])
def test_nifti_puts_every_voxel_in_its_place(write, ending):
    images = oblique_slices(order=(0, 2, 1), frames=2)
    volume = nibabel.load(write(ending, images))
    assert volume.shape == (32, 24, 3, 2)
    np.testing.assert_allclose(volume.header.get_qform(), volume.header.get_sform(), atol=1e-3)
    for image in images:
        for row, column in ((0, 0), (3, 29), (20, 5)):
            voxel = nibabel.affines.apply_affine(np.linalg.inv(volume.affine), RAS * place(image, row, column))
            np.testing.assert_allclose(voxel, voxel.round(), atol=1e-3)
            assert (
                volume.dataobj[(*voxel.round().astype(int), image.head["repetition"])] == image.data[0, 0, row, column]
            )


def test_nifti_keeps_complex_pixels_and_the_thickness_of_one_slice(write):
    pixels = (RAMP * (1 + 2j)).astype(np.complex64)
    volume = nibabel.load(write(".nii.gz", [make_image(pixels)]))
    assert np.array_equal(np.asarray(volume.dataobj)[..., 0], pixels.T)
    assert volume.header.get_zooms()[2] == 5
    assert nibabel.aff2axcodes(volume.affine) == ("L", "P", "S")


def test_nifti_fills_a_cut_volume_and_says_so(write, caplog):
    volume = nibabel.load(write(".nii.gz", oblique_slices((0, 1), frames=2)[:3])).get_fdata()
    assert volume[..., 0, 1].all()
    assert not volume[..., 1, 1].any()
    assert "1 images are missing" in caplog.text


@pytest.mark.parametrize("images", [oblique_slices((0, 1, 3)), [make_image(RAMP), make_image(RAMP, OBLIQUE, slice=1)]])
def test_nifti_refuses_slices_that_no_affine_describes(write, images):
    with pytest.raises(InputError, match="evenly spaced"):
        write(".nii.gz", images)


def test_images_without_geometry_are_stacked_and_marked_as_unplaced(write, caplog):
    nowhere = Geometry(read_dir=(0, 0, 0), phase_dir=(0, 0, 0))
    images = [make_image(RAMP + n, nowhere, slice=n) for n in range(3)]
    with caplog.at_level(logging.INFO):
        volume = nibabel.load(write(".nii.gz", images))
    assert list(volume.get_fdata()[0, 0]) == [0, 1, 2]
    assert volume.header["sform_code"] == volume.header["qform_code"] == 0
    assert caplog.text.count("no orientation") == 1


def test_dicom_puts_every_pixel_in_its_place(write):
    images = oblique_slices(order=(0, 2, 1), frames=2)
    files = read_dicom(write("/", images))
    assert [file.InstanceNumber for file in files] == [1, 2, 3, 4, 5, 6]
    assert len({file.SOPInstanceUID for file in files}) == 6
    assert len({(file.SeriesInstanceUID, file.StudyInstanceUID, file.WindowWidth) for file in files}) == 1
    for file, image in zip(files, images, strict=True):
        along_row, along_column = np.reshape(file.ImageOrientationPatient, (2, 3))
        found = (
            file.ImagePositionPatient + 29 * file.PixelSpacing[1] * along_row + 3 * file.PixelSpacing[0] * along_column
        )
        np.testing.assert_allclose(found, place(image, 3, 29), atol=1e-3)
        np.testing.assert_allclose(dicom_values(file), image.data[0, 0], atol=0.3)
        assert (file.Modality, file.ContentQualification) == ("MR", "RESEARCH")
        assert "RESEARCH" in file.SeriesDescription


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_dicom_stores_a_complex_series_as_magnitude_and_phase(write, scale):
    pixels = (scale * (RAMP + 1) * np.exp(1j * (RAMP / 200 - 2))).astype(np.complex64)
    magnitude, phase = read_dicom(write("/", [make_image(pixels)]))
    np.testing.assert_allclose(dicom_values(magnitude) * np.exp(1j * dicom_values(phase)), pixels, atol=0.1 * scale)
    assert magnitude.SeriesInstanceUID != phase.SeriesInstanceUID


def test_dicom_gives_faint_series_one_scale_and_a_window_that_viewers_take(write):
    faint = [make_image(1e-6 * RAMP), make_image(3e-6 * RAMP, attributes=UNCORRECTED, image_series_index=2)]
    after, before = read_dicom(write("/", faint))
    np.testing.assert_allclose(3.0 * after.pixel_array, before.pixel_array, atol=2)
    shown = pydicom.pixels.apply_voi_lut(before.pixel_array, before)
    np.testing.assert_allclose(shown / shown.max(), RAMP / RAMP.max(), atol=0.01)


def test_dicom_keeps_integers_and_every_series(write):
    integers = RAMP.astype(np.uint16)
    images = [make_image(integers), make_image(integers, attributes=UNCORRECTED, image_series_index=2)]
    corrected, uncorrected = read_dicom(write("/", images))
    assert np.array_equal(corrected.pixel_array, integers)
    assert ["uncorrected" in file.SeriesDescription for file in (corrected, uncorrected)] == [False, True]


def test_dicom_marks_a_failed_frame_and_not_its_whole_series(write):
    failed = make_image(RAMP, attributes={**UNCORRECTED, "ImageComments": ["the correction failed"]})
    first, second = read_dicom(write("/", [failed, make_image(RAMP, repetition=1)]))
    assert "uncorrected" not in first.SeriesDescription
    assert ["failed" in file.ImageComments for file in (first, second)] == [True, False]


@pytest.mark.filterwarnings("error::UserWarning")
def test_dicom_joins_the_patients_study_whatever_the_header_holds(write):
    xml = f"""<ismrmrdHeader><subjectInformation><patientName>Åsa\\Öberg{"x" * 100}</patientName>
        <patientID>../../7</patientID><patientBirthdate>1970-02-03</patientBirthdate><patientGender>?</patientGender>
        </subjectInformation><studyInformation><studyInstanceUID>1.2.3</studyInstanceUID><studyTime>10:11:12</studyTime>
        </studyInformation><measurementInformation><frameOfReferenceUID>none</frameOfReferenceUID></measurementInformation>
        <sequenceParameters><TR>3.000000000000000001</TR><TE>1.2</TE><TE>2.4</TE></sequenceParameters></ismrmrdHeader>"""
    (file,) = read_dicom(write("/", [make_image(RAMP, contrast=1)], xml))
    assert str(file.PatientName).startswith("Åsa Öberg")
    assert (file.PatientID, file.PatientBirthDate, file.PatientSex) == ("../../7", "19700203", "")
    assert (file.StudyInstanceUID, file.StudyTime, file.RepetitionTime, file.EchoTime) == ("1.2.3", "101112", 3, 2.4)
    assert file.FrameOfReferenceUID.is_valid


def test_dicom_names_what_it_cannot_hold_and_never_quotes_it(write, caplog):
    xml = """<ismrmrdHeader><subjectInformation><patientName>Sato^Hana=佐藤^花</patientName>
        <patientBirthdate>31.12.1970</patientBirthdate></subjectInformation><studyInformation>
        <accessionNumber>12345678901234567</accessionNumber><studyDate>2020-02-03+01:00</studyDate></studyInformation>
        <sequenceParameters><TR>2e+03</TR><TE>8E-2</TE></sequenceParameters></ismrmrdHeader>"""
    (file,) = read_dicom(write("/", [make_image(RAMP)], xml))
    assert (file.PatientName.given_name, file.PatientName.ideographic) == ("Hana", "佐藤^花")
    assert (file.RepetitionTime, file.EchoTime, file.StudyDate) == (2000, 0.08, "20200203")
    birth, accession = caplog.messages
    assert "PatientBirthDate is not valid" in birth
    assert "AccessionNumber was cut" in accession
    assert birth in file.ImageComments
    assert not any(letter.isdigit() for letter in birth + accession)


@pytest.mark.parametrize(("ticks", "times"), [((0, 48), [0, 120]), ((0, 0), [None, None]), ((9, 10**7), [None, None])])
def test_dicom_gives_cardiac_phases_their_times(write, ticks, times):
    images = [make_image(RAMP, phase=n, physiology_time_stamp=(tick, 0, 0)) for n, tick in enumerate(ticks)]
    assert [file.get("TriggerTime") for file in read_dicom(write("/", images))] == times


def test_a_lost_frame_shifts_no_later_one(write, caplog):
    images = oblique_slices([0, 1], frames=3)
    del images[1]
    corners = nibabel.load(write(".nii", images)).get_fdata()[0, 0]
    assert corners.tolist() == [[0, 10000, 20000], [0, 11000, 21000]]
    assert "1 images are missing" in caplog.text
    assert [file.AcquisitionNumber for file in read_dicom(write("/", images))] == [1, 2, 2, 3, 3]


def test_another_gadgets_volume_is_split_and_follows_its_attributes(write):
    flipped = {"ImageRowDir": [-1, 0, 0], "ImageColumnDir": [0, 1, 0]}
    pixels = np.ones((4, 3, 8, 8), np.float32) * np.float32([1, 2, 3])[:, None, None]
    files = read_dicom(write("/", [make_image(pixels, replace(Geometry(), fov=8), flipped)]))
    assert [list(file.ImagePositionPatient) for file in files] == [[4, -4, z] for z in (-5, 0, 5)]
    np.testing.assert_allclose([dicom_values(file)[0, 0] for file in files], [2, 4, 6], atol=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("ending", FORMATS)
def test_blank_and_broken_pixels_are_written(write, ending):
    blank = np.zeros((8, 8), np.float32)
    blank[0, :2] = np.nan, np.inf
    path = write(ending, [make_image(blank, field_of_view=0)])
    if ending == "/":
        pixels = dicom_values(read_dicom(path)[0])
    elif "nii" in ending:
        pixels = nibabel.load(path).get_fdata()[..., 0]
    else:
        with PIL.Image.open(path) as picture:
            pixels = picture.convert("L")
    assert np.array_equal(pixels, np.zeros((8, 8)))


def test_no_image_is_an_error(write):
    with pytest.raises(InputError, match="no image"):
        write(".png", [])


def with_nothing_to_correct():
    """A magnitude and its phase, which both say that they are uncorrected."""
    radians = (RAMP / RAMP.max() - 0.7).astype(np.float32)
    phase = make_image(radians, attributes=UNCORRECTED, image_type=2, image_series_index=1001)
    return [make_image(RAMP, attributes=UNCORRECTED), phase]


def test_a_phase_with_nothing_to_correct_is_a_phase_in_dicom(write):
    images = with_nothing_to_correct()
    magnitude, phase = read_dicom(write("/", images))
    assert [file.ImageType[-1] for file in (magnitude, phase)] == ["M", "P"]
    np.testing.assert_allclose(dicom_values(phase), images[1].data[0, 0], atol=1e-4)
    assert phase.WindowWidth * phase.RealWorldValueMappingSequence[0].RealWorldValueSlope == pytest.approx(2 * np.pi)


def test_a_phase_in_a_chains_own_integers_is_not_called_radians(write):
    (file,) = read_dicom(write("/", [make_image(RAMP.astype(np.uint16), image_type=2)]))
    assert file.RealWorldValueMappingSequence[0].MeasurementUnitsCodeSequence[0].CodeValue == "1"
    assert (file.ImageType[-1], file.WindowWidth) == ("P", RAMP.max())


def test_a_picture_takes_no_other_series_for_the_image_before_its_correction(write):
    other_encoding = make_image(RAMP, attributes=UNCORRECTED, image_series_index=3)
    alone = write(".png", with_nothing_to_correct()[:1]).read_bytes()
    assert write(".png", [*with_nothing_to_correct(), other_encoding]).read_bytes() == alone
