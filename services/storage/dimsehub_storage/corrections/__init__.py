"""Corrections: changes to patient and study data, merges, moves and rejections.

A received file is never changed. A correction is stored as a rule: its targets (studies, series or
instances, each with its Patient ID) and the values to set. The indexer applies all corrections in
force to whichever received copy is current, which gives a corrected version. So a correction also
covers instances that arrive later, and undoing it only takes the rule out of force. A rejection is
a correction that hides its targets and changes no value.

`selection` finds the instances that a request names, `plans` works out the changes, `repository`
stores the correction, and `apply_job` has the indexer apply it.
"""
