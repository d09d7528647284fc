"""This module makes test certificates with the openssl program."""

import ssl
import subprocess

from tests.support import programs


def openssl(*arguments):
    program = programs.need(programs.on_path("openssl"), "OpenSSL")
    command = [program, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


class Certificate:
    """This class is a certificate with its key. Without an issuer, it is a self-signed CA."""

    def __init__(self, folder, name, issuer=None, days=30, bits=2048, digest="sha256", **more):
        self.folder, self.name, self.issuer = folder, name, issuer
        self.pem, self.key = folder / f"{name}.pem", folder / f"{name}.key"
        request, extensions = folder / f"{name}.csr", folder / f"{name}.ext"
        defaults = {"subjectAltName": f"IP:127.0.0.1,DNS:{name}"} if issuer else {}
        defaults["basicConstraints"] = f"critical,CA:{'FALSE' if issuer else 'TRUE'}"
        extensions.write_text("".join(f"{k}={v}\n" for k, v in (defaults | more).items() if v))
        key = ["-newkey", f"rsa:{bits}", "-nodes", "-keyout", self.key]
        openssl("req", *key, "-subj", f"/CN={name}", "-out", request)
        signer = ["-CA", issuer.pem, "-CAkey", issuer.key] if issuer else ["-signkey", self.key]
        validity = ["-days", days, f"-{digest}", "-extfile", extensions]
        openssl("x509", "-req", "-in", request, *signer, *validity, "-out", self.pem)

    def issue(self, name, **options):
        """Issue a new certificate that is signed by this one."""
        return Certificate(self.folder, name, self, **options)

    def thumbprint(self, digest="sha256"):
        output = openssl("x509", "-in", self.pem, "-noout", "-fingerprint", f"-{digest}")
        return output.partition("=")[2].strip()

    def settings(self, trust=None):
        """Return the hub's `[tls]` settings for this certificate."""
        trusted = trust or self.issuer
        return {"certificate": str(self.pem), "key": str(self.key), "trust": str(trusted.pem)}

    def dcmtk(self, trust):
        """Return the options with which a DCMTK tool uses this certificate."""
        return ["+tls", self.key, self.pem, "+cf", trust.pem]

    def context(self, trust, protocol=ssl.PROTOCOL_TLS_CLIENT):
        """Return an `SSLContext` that presents this certificate, and verifies the other side."""
        context = ssl.SSLContext(protocol)
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(trust.pem)
        context.load_cert_chain(self.pem, self.key)
        return context
