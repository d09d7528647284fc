"""Round trips: a study goes to a peer de-identified, and what comes back gets its identity again.

These are the package's terms:

- A *round trip*, or *trip*, is one study, under one pseudonym, at one peer with `reidentify`.
- A *source* is an instance that the hub has sent on a trip. A *result* is an instance that comes
  back, such as a report or a segmentation.
- A *substitute* is a UID or a date that the peer got in place of the original. Substitutes come
  from a keyed hash, which cannot be reversed, so a trip keeps the original of each.

`records` writes a trip before its sources are sent. `matching` finds the trip of a result, and
`sources` finds the patient and study that its sources have now. `reidentification` joins the two
and restores the result. The package `incoming` holds a result for which that fails.
"""
