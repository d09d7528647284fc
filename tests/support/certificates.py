"""Certificates made by the openssl program."""

import ssl
import subprocess

from tests.support import programs


def openssl(*arguments):
    program = programs.need(programs.on_path("openssl"), "OpenSSL")
    command = [program, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


class Certificate:
    """With no issuer it signs itself, and can sign others."""

    def __init__(self, folder, name, issuer=None, days=30, bits=2048, digest="sha256", **more):
        self.folder, self.name, self.issuer = folder, name, issuer
        self.pem, self.key = folder / f"{name}.pem", folder / f"{name}.key"
        request, extensions = folder / f"{name}.csr", folder / f"{name}.ext"
        usual = {"subjectAltName": f"IP:127.0.0.1,DNS:{name}"} if issuer else {}
        usual["basicConstraints"] = f"critical,CA:{'FALSE' if issuer else 'TRUE'}"
        extensions.write_text("".join(f"{k}={v}\n" for k, v in (usual | more).items() if v))
        key = ["-newkey", f"rsa:{bits}", "-nodes", "-keyout", self.key]
        openssl("req", *key, "-subj", f"/CN={name}", "-out", request)
        signer = ["-CA", issuer.pem, "-CAkey", issuer.key] if issuer else ["-signkey", self.key]
        terms = ["-days", days, f"-{digest}", "-extfile", extensions]
        openssl("x509", "-req", "-in", request, *signer, *terms, "-out", self.pem)

    def signs(self, name, **options):
        return Certificate(self.folder, name, self, **options)

    def thumbprint(self, digest="sha256"):
        said = openssl("x509", "-in", self.pem, "-noout", "-fingerprint", f"-{digest}")
        return said.partition("=")[2].strip()

    def settings(self, trust=None):
        """As under [tls]."""
        trusted = trust or self.issuer
        return {"certificate": str(self.pem), "key": str(self.key), "trust": str(trusted.pem)}

    def dcmtk(self, trust):
        return ["+tls", self.key, self.pem, "+cf", trust.pem]

    def context(self, trust, protocol=ssl.PROTOCOL_TLS_CLIENT):
        made = ssl.SSLContext(protocol)
        made.verify_mode = ssl.CERT_REQUIRED
        made.load_verify_locations(trust.pem)
        made.load_cert_chain(self.pem, self.key)
        return made
