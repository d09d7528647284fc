"""The DICOMweb service (PS3.18), which searches, returns and stores instances over HTTP."""
