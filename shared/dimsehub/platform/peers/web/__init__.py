"""The hub as a DICOMweb user agent: STOW-RS, QIDO-RS and WADO-RS requests to a peer's URL."""
