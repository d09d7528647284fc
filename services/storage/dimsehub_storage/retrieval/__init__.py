"""Searching and retrieving from another archive, for the packages `pulls` and `priors`.

The terms:

- The *source* is the peer that the hub searches and retrieves from.
- A *listing* is what the source says that it has of one study, down to the instances.
- A *retrieval* is one attempt to get instances of one study. It has a row in the table
  `retrievals`, by which the indexer recognises what arrives (see `index.retrievals`).

`source` speaks DIMSE or DICOMweb, `search_plan` and `study_search` get past a source's limit on
matches, `source_instances` and `holdings` find what each side has, and `fetcher` gets the
difference.
"""
