"""These tests use MinIO, which checks signatures and keeps versions. `make rehearse` runs them."""

import os

import pytest
from botocore.exceptions import ClientError

from dimsehub.errors import Unavailable
from dimsehub.platform.adapters.s3_blobs import S3Blobs
from dimsehub.platform.ports.blobs import BlobMissing, write_blob
from dimsehub.settings import S3Settings
from tests.support import s3_mocks
from tests.support.production_servers import Minio

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def minio(tmp_path_factory):
    with Minio(tmp_path_factory.mktemp("minio")) as server:
        yield server


@pytest.mark.parametrize("size", [0, 1000, 20 << 20])
def test_object_lock_keeps_a_version_that_the_hub_has_deleted(minio, size):
    bucket = minio.new_bucket(ObjectLockEnabledForBucket=True)
    name = {"Bucket": bucket["bucket"]}
    rule = {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 1}}
    minio.client.put_object_lock_configuration(
        **name, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled", "Rule": rule}
    )
    content = os.urandom(size)

    with s3_mocks.S3Proxy(bucket) as proxy:
        proxy.refuse = lambda r: s3_mocks.with_object_lock(r) or s3_mocks.without_bulk_delete(r)
        blobs = S3Blobs(S3Settings(**proxy.settings))
        write_blob(blobs, "a/b", content)
        assert blobs.open("a/b").read() == content
        assert proxy.count("GET") == min(size, 1)
        blobs.delete("a/b")
        assert list(blobs.keys("a")) == []
        with pytest.raises(BlobMissing):
            blobs.open("a/b")

    (version,) = minio.client.list_object_versions(**name)["Versions"]
    kept = name | {"Key": "a/b", "VersionId": version["VersionId"]}
    assert minio.client.get_object(**kept)["Body"].read() == content
    with pytest.raises(ClientError, match="WORM"):
        minio.client.delete_object(**kept)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("bucket", "The bucket does not exist"),
        ("access_key_id", "does not know the access key"),
        ("secret_access_key", "The secret key is wrong"),
    ],
)
def test_a_wrong_setting_is_named_by_every_use(minio, setting, cause):
    blobs = S3Blobs(S3Settings(**minio.new_bucket() | {setting: "wrong"}))

    for use in blobs.open, blobs.delete, lambda key: write_blob(blobs, key, b"x"):
        with pytest.raises(Unavailable, match=cause):
            use("a/b")
