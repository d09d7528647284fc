"""The installation of OHIF: the choice of a registry, the hash, and the unpacking."""

import base64
import gzip
import hashlib
import io
import os
import tarfile

import pytest

from dimsehub.errors import DimsehubError, UsageError
from dimsehub_console.ohif import package, registry
from tests.support.deployments import ROOT
from tests.support.hubs import dimsehub
from tests.support.npm_registry import Registry


def tarball(members):
    """Return a tarball. A member with text in place of bytes is a symbolic link."""
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.mode = 0o4777
            if isinstance(content, str):
                member.type, member.linkname, content = tarfile.SYMTYPE, content, b""
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def install(content, folder):
    own_hash = base64.b64encode(hashlib.sha512(content).digest()).decode()
    package.install(io.BytesIO(content), folder, own_hash)


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir()}


def test_only_regular_files_of_the_viewer_are_written_and_only_inside_its_folder(tmp_path):
    members = {
        "package/LICENSE": b"MIT",
        "package/dist/app.js": b"code",
        "package/dist/link": str(tmp_path),
        "package/dist/link/inside": b"",
        "package/dist/../../../outside": b"",
        f"{tmp_path}/absolute": b"",
        "package/dist/index.html": b"",
    }

    install(tarball(members), tmp_path / "ohif")

    build = tmp_path / "ohif" / package.BUILD
    expected = {"LICENSE", "app.js", "app.js.gz", "link/inside"}
    assert files_in(tmp_path) == {f"ohif/{package.BUILD}/{name}" for name in expected}
    assert gzip.decompress((build / "app.js.gz").read_bytes()) == b"code"
    assert not (build / "app.js").stat().st_mode & 0o4111


def test_a_failure_while_unpacking_leaves_nothing(tmp_path):
    with pytest.raises(OSError):
        install(tarball({"package/dist/a": b"", "package/dist/a/b": b""}), tmp_path)

    assert not [*tmp_path.iterdir()]


def test_the_slower_of_two_installations_keeps_the_files_of_the_faster(tmp_path):
    for content in (b"first", b"second"):
        install(tarball({"package/dist/a": content}), tmp_path)

    assert [path.name for path in tmp_path.iterdir()] == [package.BUILD]
    assert (tmp_path / package.BUILD / "a").read_bytes() == b"first"


def test_the_command_refuses_another_package_and_names_the_cause(tmp_path):
    (other := tmp_path / "other.tgz").write_bytes(tarball({"package/dist/app.js": b""}))
    with Registry(other.read_bytes()) as server:
        attempts = [
            (["--tarball", other], "hash differs"),
            (["--tarball", tmp_path / "none"], "No such file"),
            (["--registry", server.url], "hash differs"),
            (["--registry", f"{server.url}/wrong"], "status 404"),
        ]
        for options, cause in attempts:
            result = dimsehub("ohif", "install", "--data", tmp_path / "data", *options)

            assert result.returncode == 1 and cause in result.stderr
    assert not files_in(tmp_path / "data")


def test_a_registrys_password_stays_out_of_the_error():
    with Registry(b"") as server, pytest.raises(DimsehubError) as failure:
        registry.download(server.url.replace("//", "//me:secret@") + "/wrong", io.BytesIO())

    assert "404" in str(failure.value) and "secret" not in str(failure.value)


def test_the_registry_is_chosen_as_npm_chooses_it(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.lower().startswith("npm_config_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))  # There is no npm.
    monkeypatch.setenv("MIRROR", "scope.example")
    with pytest.raises(UsageError, match="--registry"):
        registry.configured_registry()

    (tmp_path / ".npmrc").write_text('; registry=no\nregistry = "https://file.example/"\n')
    assert registry.configured_registry() == "https://file.example/"
    monkeypatch.setenv("NPM_CONFIG_REGISTRY", "https://variable.example")
    assert registry.configured_registry() == "https://variable.example"
    (tmp_path / ".npmrc").write_text("@ohif:registry=https://${MIRROR}/npm\n")
    assert registry.configured_registry() == "https://scope.example/npm"


def test_the_image_fetches_the_pinned_version():
    assert f"npm pack {package.NAME}@{package.VERSION}\n" in (ROOT / "Dockerfile").read_text()
