"""The OHIF viewer: its installation, its pages, and the links that open a study in it."""
