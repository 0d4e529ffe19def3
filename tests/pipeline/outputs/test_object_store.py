"""Runs and conversions in an object store."""

import os

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from clusters import Processes
from fields import FIXED, blurred, flags, poisson, save_zarr, star, texture
from plates import validated, write_plate

import pisdask

pytest_plugins = ["object_store"]
IMAGE = poisson(blurred(texture((100, 150), 100)) + 5)
JOB = ["--psf", "gaussian:sigma=2", "--tile", 64, *flags(FIXED)]


@pytest.fixture(scope="module")
def cluster(endpoint, tmp_path_factory):
    """Started after the endpoint, so that its worker inherits that."""
    with Processes(tmp_path_factory.mktemp("cluster")) as processes:
        processes.scheduler()
        processes.worker()
        yield processes.address


def credentials():
    """The dummies that the fixture has set."""
    return os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]


@pytest.mark.slow
def test_a_run_from_and_to_s3_resumes_and_leaks_no_credentials(bucket, cluster, cli, tmp_path):
    bucket.put(str(save_zarr(tmp_path / "in.zarr", IMAGE, chunks=(50, 30))), "sky/in.zarr", recursive=True)
    good = bucket.cat("sky/in.zarr/c/0/4")
    bucket.pipe("sky/in.zarr/c/0/4", b"damaged")
    job = ["s3://sky/in.zarr", "s3://sky/new/out.ome.zarr/", *JOB, "--scheduler", cluster]
    first = cli("restore", *job)
    assert first.code == 1, first.err
    assert cli("info", "s3://sky/new/out.ome.zarr", "--json").json["run"]["tiles_done"] == 2
    bucket.pipe("sky/in.zarr/c/0/4", good)
    second = cli("restore", *job, "--json")
    assert (second.json["tiles_computed"], second.json["tiles_skipped"]) == (4, 2)
    expected = pisdask.restore(IMAGE, "gaussian:sigma=2", tile=64, **FIXED)
    np.testing.assert_array_equal(zarr.open_array("s3://sky/new/out.ome.zarr/0", mode="r"), expected)
    assert bucket.ls("sky/new") == ["sky/new/out.ome.zarr"]

    assert cli("restore", job[0], "s3://sky/out.fits", *job[2:]).code == 0
    bucket.get("sky/out.fits", str(tmp_path / "out.fits"))
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out.fits"), expected)
    written = b"".join(bucket.cat(bucket.find("sky")).values()) + (first.err + second.err + second.out).encode()
    assert not any(word.encode() in written for word in credentials())


@pytest.mark.slow
def test_files_are_read_and_written_by_url(bucket, cli, tmp_path):
    fits.writeto(tmp_path / "a.fits", IMAGE)
    fits.writeto(tmp_path / "a.fits.gz", IMAGE)
    tifffile.imwrite(tmp_path / "a.tif", IMAGE)
    tifffile.imwrite(tmp_path / "b.tif", IMAGE, compression="zlib", tile=(32, 32))
    np.save(tmp_path / "a.npy", np.asfortranarray(IMAGE))
    for name in ("a.fits", "a.fits.gz", "a.tif", "b.tif", "a.npy"):
        bucket.put(str(tmp_path / name), f"sky/{name}")
        outcome = cli("convert", f"s3://sky/{name}", "s3://sky/copy.zarr", "--region", "7:90,20:", "--overwrite")
        assert outcome.code == 0, outcome.err
        np.testing.assert_array_equal(zarr.open_array("s3://sky/copy.zarr", mode="r"), IMAGE[7:90, 20:])


def test_bad_urls_are_refused(bucket, cli):
    bucket.pipe("sky/theirs.zarr/keep.txt", b"precious")
    np.save("in.npy", IMAGE)
    cli("info", "s3://sky/missing.zarr").refused("does not exist")
    cli("convert", "in.npy", "s3://sky/theirs.zarr", "--overwrite").refused("already exists")
    cli("convert", "in.npy", "s3://nowhere/out.zarr").refused("bucket")
    key, secret = credentials()
    with_secret = cli("info", f"s3://{key}:{secret}@sky/in.zarr")
    with_secret.refused("environment")
    assert secret not in with_secret.err
    assert bucket.find("sky") == ["sky/theirs.zarr/keep.txt"]


@pytest.mark.slow
def test_a_pyramid_with_brackets_in_its_name_spares_its_neighbour(bucket, cluster, cli):
    np.save("in.npy", np.full((8, 300), np.nan))  # Zarr would delete its blank chunks
    theirs = {f"sky/p1.ome.zarr/{key}": b"precious" for key in ("0/c/0/0", "1/c/0/0", "1/zarr.json")}
    bucket.pipe(theirs)
    job = ["restore", "in.npy", "s3://sky/p[1].ome.zarr", *JOB, "--tile", 150, "--scheduler", cluster]
    assert cli(*job).code == 0
    assert cli(*job, "--iterations", 2, "--overwrite", "--json").json["tiles_computed"] == 2
    bucket.rm_file("sky/p[1].ome.zarr/0/c/0/1")
    assert cli(*job, "--iterations", 2, "--json").json["tiles_computed"] == 1
    assert {key: bucket.cat_file(key) for key in bucket.find("sky") if "p[1].ome.zarr/" not in key} == theirs


def test_workers_convert_straight_into_the_store(bucket, cluster, cli, monkeypatch):
    monkeypatch.setattr("pisdask.formats.zarr.write.STREAM_PIXELS", 1)
    for value in (1, 2):
        np.save("in.npy", image := np.repeat([[value, np.nan]], 2048, 1))
        done = cli("convert", "in.npy", "s3://sky/wide.zarr", "--shard", 2, "--overwrite", "--scheduler", cluster)
        assert done.code == 0, done.err
        np.testing.assert_array_equal(zarr.open_array("s3://sky/wide.zarr", mode="r"), image)
    assert bucket.find("sky") == ["sky/wide.zarr/c/0/0", "sky/wide.zarr/zarr.json"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.fits", "out.zarr"])
def test_an_output_in_s3_gains_layers_and_a_catalogue(bucket, cluster, cli, tmp_path, name):
    np.save("in.npy", image := poisson(IMAGE.mean() + star(5000, 0, IMAGE.shape)))
    job = ["restore", "in.npy", f"s3://sky/{name}", *JOB, "--keep-noise", "--scheduler", cluster, "--json"]
    assert cli(*job).code == 0
    job += ["--layers", "error", "--catalogue", "s3://sky/stars.fits"]
    summary = cli(*job).json
    assert cli("convert", summary["layers"]["error"], "error.npy").code == 0
    expected = pisdask.measure(image, "gaussian:sigma=2", tile=64, keep_noise=True, **FIXED)
    np.testing.assert_array_equal(np.load("error.npy"), expected.error)
    bucket.get("sky/stars.fits", "stars.fits")
    assert list(fits.getdata("stars.fits")["flux"]) == list(expected.sources["flux"]) != []
    assert cli(*job).json["tiles_computed"] == 0
    assert not any("work" in key for key in bucket.find("sky"))


@pytest.mark.slow
def test_a_plate_in_s3_is_kept_and_replaced(bucket, cluster, cli, tmp_path):
    write_plate(tmp_path / "plate.zarr", {"A/1/0": IMAGE[:60, :60], "B/2/0": IMAGE[40:, 90:]})
    job = ["restore", "plate.zarr", "s3://sky/out.zarr", *JOB, "--scheduler", cluster, "--json"]
    assert [cli(*job).json["tiles_computed"] for _ in range(2)] == [2, 0]
    values = zarr.open_array("s3://sky/out.zarr/B/2/0/0", mode="r")[...]
    cli(*job, "--dtype", "uint16").refused("--dtype")
    (own,) = cli(*job, "--dtype", "uint16", "--overwrite").json["scaling"]
    stored = zarr.open_array("s3://sky/out.zarr/B/2/0/0", mode="r")[...]
    np.testing.assert_array_equal(stored, np.rint(values / own["scale"]))
    assert len(validated("s3://sky/out.zarr")[1]) == 2
    assert [key for key in bucket.find("sky") if "pisdask" in key] == []
