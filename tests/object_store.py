"""S3, as served by moto on loopback, with dummy keys and an explicit endpoint."""

import sys

import pytest
import s3fs
from clusters import Processes, free_port, listening, wait_for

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
        s3fs.S3FileSystem.clear_instance_cache()  # those hold an earlier module's endpoint
        yield environment["AWS_ENDPOINT_URL"]


@pytest.fixture
def bucket(endpoint):
    system = s3fs.S3FileSystem(endpoint_url=endpoint, use_listings_cache=False, skip_instance_cache=True)
    system.mkdir("sky")
    yield system
    for key in system.find("sky"):
        system.rm_file(key)
    system.rmdir("sky")
