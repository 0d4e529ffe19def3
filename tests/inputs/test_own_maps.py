import json

import dask.array as da
import numpy as np
import pytest
import zarr
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.utils.masked import Masked
from fields import FIXED, P, flags, poisson, star

import pisdask
from pisdask.formats.opening import open_image
from pisdask.images.image import from_array
from pisdask.inputs.job import assemble, maps_of
from pisdask.pipeline import batch
from pisdask.pipeline.pipeline_file import read_pipeline
from pisdask.settings.schema import validated

IMAGE = poisson(star(2e4, 5))
ONES = np.ones(IMAGE.shape, np.float32)
PLANES = {"MP_BAD": 0, "MP_SAT": 1, "MP_CR": 3, "MP_EDGE": 4, "HIERARCH MP_DETECTED": 5, "HIERARCH MP_NO_DATA": 8}
RUN = ("--psf", "gaussian:sigma=2", *flags(FIXED))


def hdu(data, name=None, ver=None, **cards):
    return fits.ImageHDU(data, fits.Header(cards), name=name, ver=ver)


def write(path, *hdus, **cards):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *hdus]).writeto(path)
    return path


def job_of(name, **options):
    return assemble(open_image(name), P, validated(options))


def chosen(name, **options):
    return {kind: source.rpartition("[")[2][:-1] for kind, source in maps_of(job_of(name, **options).settings).items()}


def one_bit_each(dtype):
    """Bit `n` is set at pixel `n` of the first row."""
    mask = np.zeros(IMAGE.shape, np.uint64)
    mask[0, : 8 * np.dtype(dtype).itemsize] = [1 << bit for bit in range(8 * np.dtype(dtype).itemsize)]
    return mask.astype(dtype)


def masked_bits(job):
    return np.flatnonzero(np.isnan(job.mosaic.patch(job.region).values)).tolist()


LAYOUTS = {
    "hst": ([("SCI", 1), ("ERR", 1), ("SCI", 2), ("ERR", 2)], 3, {"error": "4"}),
    "grouped": ([("SCI", 1), ("SCI", 2), ("WHT", 1), ("WHT", 2)], 1, {"weight": "3"}),
    "jwst": ([("SCI",), ("WHT",), ("VAR_POISSON",), ("ERR",)], 1, {"error": "4"}),
    "a part of the variance": ([("SCI",), ("VAR_RNOISE",)], 1, {}),
    "beside a model": ([("IMAGE",), ("MODEL",), ("VARIANCE",)], 1, {"variance": "3"}),
    "the model": ([("IMAGE",), ("MODEL",), ("VARIANCE",)], 2, {}),
    "by chip": ([("A.SCI",), ("B.SCI",), ("A.IVAR",), ("B.IVAR",)], 2, {"weight": "4"}),
    "in turn": ([("N1",), ("WEIGHT",), ("N2",), ("WEIGHT",)], 3, {"weight": "4"}),
    "whose": ([("N1",), ("N2",), ("WEIGHT",)], 2, {}),
    "the map itself": ([("SCI",), ("ERR",)], 2, {}),
}


@pytest.mark.parametrize(("names", "index", "expected"), LAYOUTS.values(), ids=LAYOUTS)
def test_the_extension_that_belongs_to_the_image_is_chosen(tmp_path, names, index, expected):
    path = write(tmp_path / "a.fits", *(hdu(IMAGE + 1, *name) for name in names))
    assert chosen(f"{path}[{index}]") == expected


def test_unnamed_extensions_go_by_type_and_band(cli):
    write("a.fits", *(hdu(IMAGE + 1, IMAGETYP=kind, BAND=band) for kind in ("image", "invvar") for band in "gr"))
    assert chosen("a.fits[r]") == {"weight": "4"}
    cli("info", "a.fits").refused("a.fits[1]", "--hdu", "2 (r, 64", "3 (g, weight")


@pytest.mark.parametrize(
    ("kind", "option"), [(StdDevUncertainty, "error"), (VarianceUncertainty, "variance"), (InverseVariance, "weight")]
)
def test_the_uncertainty_of_ccddata(tmp_path, kind, option):
    CCDData(IMAGE, unit="adu", uncertainty=kind(ONES)).write(tmp_path / "a.fits")
    assert chosen(tmp_path / "a.fits") == {option: "1"}


@pytest.mark.parametrize("errors", [None, 0 * ONES, ONES[:9], np.nan * ONES, "root"])
def test_a_useless_error_extension_gives_way(tmp_path, errors):
    counts = poisson(ONES)
    errors = np.sqrt(counts) if isinstance(errors, str) else errors
    assert chosen(write(tmp_path / "a.fits", hdu(counts, "SCI"), hdu(errors, "ERR"), hdu(ONES, "WHT"))) == {
        "weight": "3"
    }


def hsc(path):
    mask = np.where(IMAGE > 30, 32, 0).astype(np.int32)
    mask[:2] |= 1
    return write(path, hdu(IMAGE, "IMAGE"), hdu(mask, "MASK", **PLANES), hdu(5 * ONES, "VARIANCE"))


def test_own_maps_are_said_repeated_declined_and_followed(cli, restore_cli, tmp_path):
    hsc("a.fits")
    first = restore_cli("a.fits", "out.fits", *RUN)
    assert "own VARIANCE extension [3] as --variance; --variance none declines" in first.err
    assert "3.12% of the pixels masked, by --mask-bits BAD,SAT,CR,NO_DATA" in first.err
    assert fits.getdata("out.fits").max() > 2 * IMAGE.max()
    assert restore_cli("a.fits", "again.fits", *flags(first.json["settings"])).code == 0
    np.testing.assert_array_equal(fits.getdata("again.fits"), fits.getdata("out.fits"))
    restore_cli("a.fits", "out.fits", *RUN, "--mask-bits", "BAD").refused("differs", "--mask-bits")

    plain = restore_cli("a.fits", "plain.fits", *RUN, "--error", "none", "--mask", "none")
    assert (plain.json["settings"]["error"], plain.json["settings"]["mask"]) == ("none", "none")
    np.testing.assert_array_equal(fits.getdata("plain.fits"), pisdask.restore(IMAGE, "gaussian:sigma=2", **FIXED))
    assert cli("report", "plain.fits").code == 0
    (tmp_path / "a.fits").rename("b.fits")
    assert cli("report", "out.fits", "--input", "b.fits").code == 0


def recorded_as_by_0_2(path, *unsaid):
    """That release did without being told what the `unsaid` options ask for."""
    array = zarr.open_array(path)
    stamp = json.loads(json.dumps(array.attrs["pisdask"]))
    del stamp["run"]["fingerprint"]["mask_bits"]
    for name in unsaid:
        del stamp["run"]["settings"][name]
    array.attrs["pisdask"] = stamp


def test_a_report_reads_a_psf_as_the_older_run_did(cli, restore_cli):
    fits.writeto("cube.fits", np.array([IMAGE[:24, :24]] * 3))
    fits.writeto("psf.fits", np.array([P] * 3), fits.Header({"OVERSAMP": 2}))
    told = ("--axes", "zyx", "--psf-oversampling", 1)
    assert restore_cli("cube.fits", "out.zarr", "--psf", "psf.fits", *flags(FIXED), *told).code == 0
    recorded_as_by_0_2("out.zarr", "axes", "psf_oversampling")
    assert cli("report", "out.zarr").code == 0


def test_a_run_from_before_own_maps_stays_complete(cli, restore_cli):
    hsc("a.fits")
    assert restore_cli("a.fits", "out.zarr", *RUN, "--error", "none", "--mask", "none").code == 0
    recorded_as_by_0_2("out.zarr", "error", "mask")
    assert restore_cli("a.fits", "out.zarr", *RUN).json["tiles_computed"] == 0
    assert cli("report", "out.zarr").code == 0


def test_a_pipeline_declines_and_chooses_bits(tmp_path):
    hsc(tmp_path / "a.fits")
    keys = 'input = "a.fits"\noutput = "b.fits"\npsf = "delta"\nvariance = "none"\nmask_bits = ["sat", 8]'
    (tmp_path / "p.toml").write_text(keys)
    (item,) = batch.expand(read_pipeline(tmp_path / "p.toml"))
    settings = assemble(open_image(item.source), P, item.settings).settings
    assert (list(maps_of(settings)), settings.mask_bits) == (["mask"], "SAT,CR")


@pytest.mark.parametrize(
    ("primary", "own", "dtype", "bad"),
    [
        ({}, PLANES, np.int32, [0, 1, 3, 8]),
        ({"TELESCOP": "JWST"}, {}, np.uint32, [0, 9]),
        ({"TELESCOP": "HST", "INSTRUME": "ACS"}, {}, np.int16, [*range(6), *range(7, 16)]),
        ({"TELESCOP": "HST", "INSTRUME": "WFC3", "DETECTOR": "IR"}, {}, np.int16, [*range(6), 7, 8, 10, 12, 14, 15]),
        ({"TELESCOP": "HST", "INSTRUME": "STIS"}, {"SDQFLAGS": 20}, np.int16, [2, 4]),
    ],
)
def test_only_the_bad_bits_of_a_known_convention_count(tmp_path, primary, own, dtype, bad):
    path = write(tmp_path / "a.fits", hdu(IMAGE, "SCI"), hdu(one_bit_each(dtype), "DQ", **own), **primary)
    assert masked_bits(job_of(path)) == masked_bits(job_of(path, mask=f"{path}[DQ]")) == bad
    assert len(masked_bits(job_of(path, mask_bits="all"))) == 8 * np.dtype(dtype).itemsize


def test_a_mask_of_unknown_convention_waits_to_be_asked_for(tmp_path):
    path = write(tmp_path / "a.fits", hdu(IMAGE, "SCI"), hdu(one_bit_each(np.uint8), "MASK", MBIT_2="BLEED"))
    assert masked_bits(job_of(path)) == []
    assert "--mask-bits all" in job_of(path).check_maps()[0].text
    assert masked_bits(job_of(path, mask=f"{path}[MASK]")) == list(range(8))
    assert masked_bits(job_of(path, mask_bits="bleed")) == [2]


@pytest.mark.parametrize(
    ("bits", "bad"), [(5, [0, 2]), ("1, 4", [0, 2]), ("0x10+2", [1, 4]), ([2**31], [31]), ("~(1,2)", range(2, 32))]
)
@pytest.mark.parametrize("dtype", [">i4", np.uint32])
def test_bits_by_number(dtype, bits, bad):
    job = assemble(from_array(IMAGE), P, validated({"mask": one_bit_each(dtype), "mask_bits": bits}))
    assert masked_bits(job) == list(bad)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_a_low_bit_beside_a_high_one_survives(wrap):
    image, mask = IMAGE.copy(), np.full(IMAGE.shape, 2**30, np.uint32)
    image[9, 9], mask[9, 9] = 1e6, 2**30 + 1
    found = pisdask.restore(wrap(image), P, mask=wrap(mask), mask_bits=1, **FIXED)
    np.testing.assert_array_equal(found, pisdask.restore(image, P, mask=mask % 2, **FIXED))


def test_wrong_masks_and_bits_are_refused(cli, tmp_path):
    hsc("a.fits")
    for name, array in {
        "counts": poisson(ONES),
        "other": IMAGE / 7.3 + star(9e3, 0),
        "ones": ONES,
        "zeros": 0 * ONES,
    }.items():
        np.save(name, array)
    fits.writeto("copy.fits", poisson(ONES))
    for source, options, words in (
        ("a.fits", ("--mask", "a.fits"), "input image itself"),
        ("counts.npy", ("--mask", "copy.fits"), "input's own pixels"),
        ("a.fits", ("--mask", "other.npy"), "--weight"),
        ("a.fits", ("--mask", "ones.npy"), "every pixel"),
        ("a.fits", ("--region", "0:2,:"), "every pixel in --region"),
        ("a.fits", ("--weight", "zeros.npy"), "no positive"),
        ("a.fits", ("--mask-bits", "DETECT"), "did you mean DETECTED"),
        ("a.fits", ("--mask-bits", str(2**32)), "int32"),
        ("a.fits", ("--mask", "zeros.npy", "--mask-bits", "BAD"), "names no bits"),
        ("ones.npy", ("--mask-bits", "1"), "needs a mask"),
    ):
        cli("restore", source, "out.fits", *RUN, *options).refused(words)
    assert not list(tmp_path.glob("out*"))


def test_a_large_mask_is_sampled_and_a_small_footprint_is_found():
    shape = (4000, 4000)
    mask = np.ones(shape, np.uint8)
    mask[3990:, :10] = 0
    job = assemble(from_array(np.broadcast_to(np.float32(1), shape)), P, validated({"mask": mask}))
    with pytest.warns(pisdask.PisdaskWarning, match="--mask-bits"):
        assert "100% of a sample" in job.check_maps()[0].text


def numbered(*names, first=0):
    pairs = ({f"MSKN{first + n:04}": name, f"MSKM{first + n:04}": 1 << n} for n, name in enumerate(names))
    return {key: value for pair in pairs for key, value in pair.items()}


PLAIN = PLANES | {"MP_INTRP": 2}
NEWER = ("NO_DATA", "INTERPOLATED", "COSMIC_RAY", "DETECTED")
PS1 = {"MSKNAM00": "SAT", "MSKVAL00": 32, "MSKNAM01": "SUSPECT", "MSKVAL01": 128, "MSKNAM02": "CR", "MSKVAL02": 256}


@pytest.mark.parametrize(
    ("name", "cards", "bad"),
    [
        ("MASK", PLAIN, "BAD,SAT,INTRP,CR,NO_DATA"),
        ("MASK", PLAIN | {"HIERARCH MP_CLIPPED": 9}, "BAD,SAT,NO_DATA"),
        ("MASK", PLAIN | {"HIERARCH LSST BUTLER DATASETTYPE": "deep_coadd"}, "BAD,SAT,NO_DATA"),
        ("MASK", PLAIN | {"HIERARCH MP_CLIPPED": 9, "DATAMODL": "visit_image-1.0.0"}, "BAD,SAT,INTRP,CR,NO_DATA"),
        ("MASK", numbered(*NEWER), "NO_DATA,INTERPOLATED,COSMIC_RAY"),
        ("MASK", numbered(*NEWER, "REJECTED", first=1), "NO_DATA"),
        ("FLAGS", numbered("TRANSIENT", "SUR_ERROR", "HOT", "SOURCE"), "SUR_ERROR,HOT"),
        ("MASK", PS1, "SAT,CR"),
        ("MASK", PS1 | {"MSKNAM03": "MASK.VALUE", "MSKVAL03": 160}, "SAT,SUSPECT"),
    ],
)
def test_each_survey_has_its_own_bad_bits(tmp_path, name, cards, bad):
    path = write(tmp_path / "a.fits", hdu(IMAGE, "IMAGE"), hdu(np.zeros(IMAGE.shape, "i4"), name, **cards))
    assert job_of(path).settings.mask_bits == bad


@pytest.mark.parametrize(("part", "ending"), [("1-{}.E", "FLG"), ("DET1{}", "DQ")])
def test_euclid_sums_up_its_flags_in_the_first(tmp_path, part, ending):
    planes = (("SCI", IMAGE), ("RMS", ONES), (ending, one_bit_each("i4").astype("i4")))
    hdus = [hdu(data, f"{part.format(n)}.{kind}") for n in (1, 2) for kind, data in planes]
    name = f"{write(tmp_path / 'a.fits', *hdus, TELESCOP='Euclid')}[{part.format(2)}.SCI]"
    assert chosen(name) == {"mask": "6", "error": "5"}
    assert np.argwhere(np.isnan(job_of(name).mosaic.values(np.s_[0:64, 0:64]))).tolist() == [[0, 0]]


def test_the_mask_of_ccddata_is_used_unless_it_marks_most_pixels(tmp_path):
    for name, mask in (("few.fits", IMAGE > 500), ("most.fits", IMAGE < 500)):
        CCDData(IMAGE, unit="adu", mask=mask).write(tmp_path / name)
    assert (chosen(tmp_path / "few.fits"), chosen(tmp_path / "most.fits")) == ({"mask": "1"}, {})


@pytest.mark.parametrize(
    "wrap",
    [
        Masked,
        lambda data, mask: Masked(data * units.adu, mask),
        lambda data, mask: CCDData(data, unit="adu", mask=mask),
        lambda data, mask: [Masked(data, mask)],
    ],
)
def test_astropys_masked_arrays_keep_their_masks(wrap):
    mask = np.eye(64, dtype=bool) & (IMAGE < 20)
    spoilt = np.where(mask, 1e9, IMAGE)
    expected = pisdask.restore(np.ma.array(spoilt, mask=mask), P, **FIXED)
    np.testing.assert_array_equal(pisdask.restore(wrap(spoilt, mask), P, **FIXED).squeeze(), expected)
