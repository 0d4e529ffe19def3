"""S3, as served by moto on loopback, with dummy keys and an explicit endpoint."""

import sys

import numpy as np
import pytest
import s3fs
import tifffile
import zarr
from astropy.io import fits
from clusters import Processes, free_port, listening, wait_for
from fields import FIXED, blurred, flags, poisson, save_zarr, texture

import pisdask

IMAGE = poisson(blurred(texture((100, 150), 100)) + 5)
JOB = ["--psf", "gaussian:sigma=2", "--tile", 64, *flags(FIXED)]
KEY, SECRET = "DUMMYKEYID", "dummy-secret-value"


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    port, folder = free_port(), tmp_path_factory.mktemp("s3")
    with Processes(folder) as processes, pytest.MonkeyPatch.context() as patch:
        processes.start(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
        wait_for(lambda: listening(port))
        environment = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": str(folder / "none"),
            "AWS_SHARED_CREDENTIALS_FILE": str(folder / "none"),
            "NO_PROXY": "127.0.0.1",
        }
        for name, value in environment.items():
            patch.setenv(name, value)
        patch.delenv("AWS_ENDPOINT_URL_S3", raising=False)
        yield environment["AWS_ENDPOINT_URL"]


@pytest.fixture
def bucket(endpoint):
    system = s3fs.S3FileSystem(endpoint_url=endpoint, use_listings_cache=False, skip_instance_cache=True)
    system.mkdir("sky")
    yield system
    system.rm("sky", recursive=True)


def test_a_run_from_and_to_s3_resumes_and_leaks_no_credentials(bucket, processes, cli, tmp_path):
    bucket.put(str(save_zarr(tmp_path / "in.zarr", IMAGE, chunks=(50, 10))), "sky/in.zarr", recursive=True)
    good = bucket.cat("sky/in.zarr/c/0/14")
    bucket.pipe("sky/in.zarr/c/0/14", b"damaged")
    processes.scheduler()
    processes.worker()
    job = ["s3://sky/in.zarr", "s3://sky/new/out.ome.zarr/", *JOB, "--scheduler", processes.address]
    first = cli("restore", *job)
    assert first.code == 1, first.err
    assert cli("info", "s3://sky/new/out.ome.zarr", "--json").json["run"]["tiles_done"] == 2
    bucket.pipe("sky/in.zarr/c/0/14", good)
    second = cli("restore", *job, "--json")
    assert (second.json["tiles_computed"], second.json["tiles_skipped"]) == (4, 2)
    expected = pisdask.restore(IMAGE, "gaussian:sigma=2", tile=64, **FIXED)
    np.testing.assert_array_equal(zarr.open_array("s3://sky/new/out.ome.zarr/0", mode="r"), expected)
    assert bucket.ls("sky/new") == ["sky/new/out.ome.zarr"]

    assert cli("restore", *job, "--iterations", 2, "--overwrite", "--json").json["tiles_computed"] == 6
    assert cli("restore", job[0], "s3://sky/out.fits", *job[2:]).code == 0
    bucket.get("sky/out.fits", str(tmp_path / "out.fits"))
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out.fits"), expected)
    written = b"".join(bucket.cat(bucket.find("sky")).values()) + (first.err + second.err + second.out).encode()
    assert KEY.encode() not in written
    assert SECRET.encode() not in written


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
    with_secret = cli("info", f"s3://{KEY}:{SECRET}@sky/in.zarr")
    with_secret.refused("environment")
    assert SECRET not in with_secret.err
    assert bucket.find("sky") == ["sky/theirs.zarr/keep.txt"]
