"""DICOMweb, beside Orthanc with its DICOMweb plugin."""
