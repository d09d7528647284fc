"""A DICOM library: data sets, networking, matching, codecs, display and de-identification.

This package knows the standard and nothing of the hub. From `dimsehub` it imports only `errors` and
the version number. Callers pass in what it needs: `limits.Limits`, `net.options` and
`net.observer`.

Where to start:

- `elements`, `reader`, `writer`: data sets with their values left as bytes.
- `attributes`, `charsets`: the same data as decoded text, by keyword.
- `part10`: DICOM files.
- `net`: the upper layer and DIMSE on asyncio, as SCU and as SCP.
- `query`, `worklist`, `mpps`, `commitment`, `printing`: the rules of each service class.
- `codecs`: changes of transfer syntax.
- `display`: frames as pictures, with windows, overlays and presentation states.
- `deidentification`: the confidentiality profiles of PS3.15.

Other libraries do the work wherever they can. pydicom supplies the dictionaries of attributes and
UIDs. pynetdicom encodes and decodes the A-ASSOCIATE PDUs, negotiates roles and classifies statuses.
highdicom and pydicom build rejection notes.

The path of a C-STORE is our own code, for these reasons:

- pynetdicom cannot keep several requests outstanding on one association (the asynchronous
  operations window), and it needs threads for each association.
- pydicom holds pixel data in memory and accepts a truncated data set. The hub must stream
  instances of any size, and must notice truncation before it acknowledges one.
- pydicom re-encodes text when it writes, and replaces characters that do not fit. The hub must
  never alter a patient's name.
"""
