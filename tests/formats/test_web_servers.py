"""Python's own web server, which ignores `Range`."""

import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits

from pisdask import limits
from pisdask.formats.opening import open_image

DATA = np.random.default_rng(0).integers(1, 2**15, (900, 800)).astype("i2")  # more than is fetched ahead
WRITERS = {
    "in.npy": np.save,
    "in.fits": fits.writeto,
    "in.tif": tifffile.imwrite,
    "packed.tif": partial(tifffile.imwrite, tile=(256, 256), compression="zlib"),
    "in.zarr": lambda path, data: zarr.create_array(path, data=data, chunks=(100, 100), shards=(300, 400)),
}


@pytest.fixture
def site(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("name", WRITERS)
def test_its_files_are_read(cli, site, tmp_path, name):
    WRITERS[name](tmp_path / name, DATA)
    np.testing.assert_array_equal(open_image(f"{site}/{name}").read(part := np.s_[750:870, 90:310]), DATA[part])
    assert cli("convert", f"{site}/{name}", "out.npy").code == 0
    np.testing.assert_array_equal(np.load("out.npy"), DATA)


def test_a_file_too_large_for_that_names_the_cause(cli, site, monkeypatch):
    np.save("in.npy", DATA)
    monkeypatch.setattr(limits, "WHOLE_FETCH_BYTES", replace(limits.WHOLE_FETCH_BYTES, most=DATA.nbytes))
    cli("info", f"{site}/in.npy").refused("ignores `Range`", "download it")
