"""The parts of DICOMweb (PS3.18) that need no server: media types, JSON, XML and multipart."""
