"""This module has a Print SCU, three kinds of printer, and functions that read the hub's PDFs."""

import os
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pikepdf
import pydicom
import pypdfium2
from pynetdicom import evt, sop_class

from tests.support import dcmtk, programs
from tests.support.instances import dataset, new_uid
from tests.support.peers import BIG_ENDIAN, EXPLICIT, IMPLICIT, StorageScp, associated
from tests.support.processes import Process, free_port, is_listening, wait_until

GREY, COLOUR = sop_class.BasicGrayscalePrintManagementMeta, sop_class.BasicColorPrintManagementMeta
SESSION, FILM = sop_class.BasicFilmSession, sop_class.BasicFilmBox
GREY_BOX, COLOUR_BOX = sop_class.BasicGrayscaleImageBox, sop_class.BasicColorImageBox
LUT, ANNOTATION = sop_class.PresentationLUT, sop_class.BasicAnnotationBox
PRINTER, JOB, PRINTER_INSTANCE = sop_class.Printer, sop_class.PrintJob, "1.2.840.10008.5.1.1.17"
JOBS_TAG = 0x21000500


def reference(kind, uid):
    return [{"ReferencedSOPClassUID": kind, "ReferencedSOPInstanceUID": uid}]


def ramp(rows=64, columns=64, bits=8):
    """Return pixels that go from black on the left to white on the right."""
    row = np.linspace(0, (1 << bits) - 1, columns).round().astype("u1" if bits == 8 else "u2")
    return np.tile(row, (rows, 1))


def image_item(pixels, order="<", **changes):
    """Return the item of an image box's image sequence. A value of None leaves an attribute out."""
    bits, is_colour = 8 if pixels.itemsize == 1 else 12, pixels.ndim == 3
    values = {
        "SamplesPerPixel": 3 if is_colour else 1,
        "PhotometricInterpretation": "RGB" if is_colour else "MONOCHROME2",
        "PlanarConfiguration": 0 if is_colour else None,
        "Rows": len(pixels),
        "Columns": pixels.shape[1],
        "BitsAllocated": 8 * pixels.itemsize,
        "BitsStored": bits,
        "HighBit": bits - 1,
        "PixelRepresentation": 0,
    } | changes
    arranged = pixels.transpose(2, 0, 1) if values["PlanarConfiguration"] == 1 else pixels
    values = {"PixelData": arranged.astype(arranged.dtype.newbyteorder(order)).tobytes()} | values
    item = dataset(**{keyword: value for keyword, value in values.items() if value is not None})
    if "PixelData" in item:
        item["PixelData"].VR = "OB" if pixels.itemsize == 1 else "OW"
    return item


class PrintScu:
    """This Print SCU has a method for each DIMSE-N operation.

    Each method compares the status with `expect`, unless that is None, and saves it in `status`.
    """

    def __init__(self, hub, association, title, meta):
        self.hub, self.association, self.title, self.meta = hub, association, title, meta
        self.status = self.session = None

    def create(self, kind, expect=0, uid=None, **values):
        uid = uid or new_uid()
        data = dataset(**values) if values else None
        response = self.association.send_n_create(
            data, kind, uid, meta_uid=self._abstract_syntax_for(kind)
        )
        return uid, self._checked(response, expect)

    def set(self, kind, uid, data, expect=0):
        response = self.association.send_n_set(
            data, kind, uid, meta_uid=self._abstract_syntax_for(kind)
        )
        return self._checked(response, expect)

    def get(self, kind, uid, *keywords, expect=0):
        tags = [pydicom.tag.Tag(keyword) for keyword in keywords]
        response = self.association.send_n_get(
            tags, kind, uid, meta_uid=self._abstract_syntax_for(kind)
        )
        return self._checked(response, expect)

    def print(self, kind, uid, expect=0, action=1):
        response = self.association.send_n_action(
            None, action, kind, uid, meta_uid=self._abstract_syntax_for(kind)
        )
        return self._checked(response, expect)

    def delete(self, kind, uid, expect=0):
        self._checked(
            (
                self.association.send_n_delete(kind, uid, meta_uid=self._abstract_syntax_for(kind)),
                None,
            ),
            expect,
        )

    def film(self, layout="STANDARD\\1,1", expect=0, **values):
        """Create a film box, and a film session if needed. Return its UID and its attributes."""
        self.session = self.session or self.create(SESSION)[0]
        values |= {"ReferencedFilmSessionSequence": reference(SESSION, self.session)}
        return self.create(FILM, expect, ImageDisplayFormat=layout, **values)

    def fill(self, film, position, pixels, expect=0, item=None, **values):
        """Put pixels into the image box at this position."""
        box = film.ReferencedImageBoxSequence[position - 1]
        is_big = self.association.accepted_contexts[0].transfer_syntax == [BIG_ENDIAN]
        data = dataset(**{"ImageBoxPosition": position} | values)
        sequence = "BasicColorImageSequence" if pixels.ndim == 3 else "BasicGrayscaleImageSequence"
        setattr(data, sequence, [image_item(pixels, ">" if is_big else "<", **item or {})])
        return self.set(box.ReferencedSOPClassUID, box.ReferencedSOPInstanceUID, data, expect)

    def print_one(self, pixels=None, **values):
        """Print a film with one image."""
        uid, film = self.film(**values)
        self.fill(film, 1, ramp() if pixels is None else pixels)
        return self.print(FILM, uid)

    def prints(self):
        """Return the hub's records of this device's prints, oldest first."""
        return self.hub.printing.call("print/films", {"peer": self.title})[::-1]

    def until(self, state):
        """Wait until this device's latest print is in this state, and return its record."""
        return wait_until(
            lambda: next((p for p in self.prints()[-1:] if p["state"] == state), None)
        )

    def pdf(self):
        """Wait for the PDF of the latest print, and return its path."""
        (path,) = self.hub.films.glob(f"*-{self.until('done')['id']}.pdf")
        return path

    def _abstract_syntax_for(self, kind):
        return (
            kind
            if any(c.abstract_syntax == kind for c in self.association.accepted_contexts)
            else self.meta
        )

    def _checked(self, response, expect):
        self.status, data = response
        assert expect is None or self.status.Status == expect, self.status
        return data


@contextmanager
def device(hub, classes=(GREY, LUT, ANNOTATION), syntaxes=(EXPLICIT,), title=None, **options):
    """Yield a Print SCU with an open association. By default it has a unique AE title."""
    title = title or f"D{new_uid()[-12:]}"
    contexts = [each if isinstance(each, tuple) else (each, list(syntaxes)) for each in classes]
    with associated(hub, contexts, title, **options) as association:
        yield PrintScu(hub, association, title, contexts[0][0])


def page_sizes(pdf):
    """Check the PDF's syntax, and return the width and height of each page in millimetres."""
    with pikepdf.open(pdf) as document:
        assert document.check_pdf_syntax() == []
        return [
            tuple(round(float(n) * 25.4 / 72, 1) for n in p.mediabox[2:]) for p in document.pages
        ]


def embedded_images(pdf, page=0):
    """Return the pixels of the images that are embedded in a page, in order."""
    with pikepdf.open(pdf) as document:
        return [
            np.frombuffer(each.read_bytes(), ">u2" if each.BitsPerComponent == 16 else "u1")
            .reshape(each.Height, each.Width, -1)
            .squeeze()
            for _, each in sorted(
                document.pages[page].Resources.XObject.items(), key=lambda i: int(i[0][2:])
            )
        ]


def rendered(pdf, page=0, per_mm=2):
    """Return a page as PDFium draws it, in RGB."""
    document = pypdfium2.PdfDocument(pdf)
    try:
        return np.array(
            document[page].render(scale=per_mm * 25.4 / 72).to_pil().convert("RGB")
        ).astype(int)
    finally:
        document.close()


class FilmPrinter(StorageScp):
    """This Print SCP records a film on each N-ACTION, and can run out of film.

    A test makes it fail through `answers`, whose keys are "N-GET", "N-SET", "N-ACTION" and "job".
    """

    def __init__(self, title, port, classes=(GREY, JOB), films=1000):
        super().__init__(title, port, [(each, [IMPLICIT]) for each in classes])
        self.films, self.printed, self.requests, self.answers = films, [], [], {}
        self._values, self._jobs = {}, {}

    def more_handlers(self):
        return [
            (evt.EVT_N_GET, self._get),
            (evt.EVT_N_CREATE, self._create),
            (evt.EVT_N_SET, self._set),
            (evt.EVT_N_ACTION, self._action),
            (evt.EVT_N_DELETE, lambda _: 0),
        ]

    def _get(self, event):
        self.requests.append("N-GET")
        if job := self._jobs.get(event.request.RequestedSOPInstanceUID):
            return 0, job
        state = self.answers.get("N-GET", ("NORMAL", "NORMAL"))
        state = state if self.films > 0 else ("FAILURE", "SUPPLY EMPTY")
        return 0, dataset(PrinterStatus=state[0], PrinterStatusInfo=state[1])

    def _create(self, event):
        self.requests.append("N-CREATE")
        kind, response = (
            event.request.AffectedSOPClassUID,
            dataset(AffectedSOPInstanceUID=new_uid()),
        )
        self._values |= {kind: event.attribute_list, "images": []}
        if kind == FILM:
            response.update(dataset(ReferencedImageBoxSequence=reference(GREY_BOX, new_uid()) * 25))
        return 0, response

    def _set(self, event):
        self._values["images"].append(event.modification_list)
        return self.answers.get("N-SET", 0), None

    def _action(self, _):
        if code := self.answers.get("N-ACTION"):
            return code, None
        failure = self.answers.pop("job", None)
        state = ("FAILURE", failure) if failure else ("DONE", "NORMAL")
        self._jobs[uid := new_uid()] = dataset(
            ExecutionStatus=state[0], ExecutionStatusInfo=state[1]
        )
        if not failure:
            self.printed.append(dict(self._values))
            self.films -= 1
        return 0, dataset(ReferencedPrintJobSequencePullStoredPrint=reference(JOB, uid))


def dcmtk_configuration(folder, title, port, kind):
    """Write a configuration file for DCMTK's print tools, and return its path."""
    for name in ("database", "spool", "log"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    (path := folder / "print.cfg").write_text(f"""[[GENERAL]]
[APPLICATION]
LogDirectory = {folder}/log
[PRINT]
Directory = {folder}/spool
MinPrintResolution = 16\\16
MaxPrintResolution = 8192\\8192
[DATABASE]
Directory = {folder}/database
[NETWORK]
aetitle = {folder.name.upper()[:16]}
[[COMMUNICATION]]
[TARGET]
Aetitle = {title}
Hostname = 127.0.0.1
Port = {port}
Type = {kind}
MaxPDU = 131072
DisplayFormat = 1,1\\1,2\\2,2\\4,5
FilmSizeID = 8INX10IN\\14INX17IN
MagnificationType = CUBIC\\REPLICATE\\BILINEAR\\NONE
MediumType = BLUE FILM\\PAPER
BorderDensity = BLACK\\WHITE
EmptyImageDensity = BLACK\\WHITE
MinDensity = 20
MaxDensity = 320
Annotation = 1\\LABEL
Supports12Bit = true
SupportsPresentationLUT = true
SupportsTrim = true
SupportsImageSize = true
SupportsDecimateCrop = true
""")
    return path


def dcmtk_job(folder, peer, paths, *options):
    """Prepare a print job for these images, and return the arguments for dcmprscu."""
    target = ["-c", dcmtk_configuration(folder, peer.title, peer.port, "PRINTER"), "-p", "TARGET"]
    dcmtk.run("dcmpsprt", *target, *options, *paths)
    return [*target, *(folder / "database").glob("SP_*.dcm")]


class Dcmprscp(Process):
    """This is DCMTK's Print SCP, which saves each film as a Stored Print object with its images."""

    host = "127.0.0.1"

    def __init__(self, folder, title="DCMPRSCP", port=None):
        self.title, self.port, self.database = title, port or free_port(), folder / "database"
        configuration = dcmtk_configuration(folder, title, self.port, "LOCALPRINTER")
        super().__init__(
            dcmtk.command("dcmprscp", "-c", configuration, "-p", "TARGET"),
            folder / "dcmprscp.log",
            lambda: is_listening(self.port),
            env=dcmtk.ENVIRONMENT,
        )

    def films(self):
        """Return each film box with its pairs of an image box and an image, oldest first."""
        hardcopies = map(pydicom.dcmread, self.database.glob("HG_*"))
        images = {image.SOPInstanceUID: image for image in hardcopies}
        films = []
        for path in sorted(self.database.glob("SP_*"), key=os.path.getmtime):
            film = pydicom.dcmread(path)
            boxes = [
                (box, images[box.ReferencedImageSequence[0].ReferencedSOPInstanceUID])
                for box in film.ImageBoxContentSequence
            ]
            films.append((film.FilmBoxContentSequence[0], boxes))
        return films


class Cups(Process):
    """This is a private cupsd with two raw queues: `paper`, and `empty`, which is stopped.

    With a `certificate`, it also accepts TLS.
    """

    def __init__(self, port, certificate=None):
        # Not one of pytest's folders, which the user that cupsd runs its jobs as cannot enter.
        self.root = root = Path(tempfile.mkdtemp(prefix="dimsehub-cups-"))
        root.chmod(0o755)
        if certificate:
            (root / "ssl").mkdir()
            shutil.copy(certificate.pem, root / "ssl/localhost.crt")
            shutil.copy(certificate.key, root / "ssl/localhost.key")
        (root / "cupsd.conf").write_text(
            f"Listen 127.0.0.1:{port}\nBrowsing Off\nPreserveJobFiles Yes\nDirtyCleanInterval 0\n"
            "ServerName localhost\n"
            "<Location />\nAllow all\n</Location>\n<Policy default>\nJobPrivateValues none\n"
            "<Limit All>\nOrder deny,allow\n</Limit>\n</Policy>\n"
        )
        paths = {
            "ServerRoot": "",
            "RequestRoot": "spool",
            "CacheDir": "cache",
            "StateDir": "state",
        }
        paths |= {
            "AccessLog": "access",
            "ErrorLog": "errors",
            "PageLog": "pages",
            "Printcap": "printcap",
        }
        lines = [f"{name} {root / path}" for name, path in paths.items()]
        (root / "cups-files.conf").write_text("\n".join([*lines, "FileDevice Yes\n"]))
        queue = "<Printer {}>\nDeviceURI file:///dev/null\nAccepting Yes\n{}\n</Printer>\n"
        (root / "printers.conf").write_text(
            queue.format("paper", "State Idle")
            + queue.format("empty", "State Stopped\nReason media-empty-error")
        )
        program = programs.need(programs.on_path("cupsd"), "CUPS")
        command = [program, "-f", "-c", root / "cupsd.conf", "-s", root / "cups-files.conf"]
        super().__init__(command, root / "cupsd.log", lambda: is_listening(port))

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.root)

    def documents(self):
        return sorted((self.root / "spool").glob("d0*"))

    def control(self, number):
        """Return a job's control file, which holds its IPP attributes."""
        return (self.root / "spool" / f"c{number:05}").read_bytes()
