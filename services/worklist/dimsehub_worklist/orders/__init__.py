"""Orders: how they are validated, matched with stored orders, saved and searched.

An order is one scheduled procedure step, with its requested procedure, its imaging service request
and its patient. Every source (HL7, a file, the API, an upstream worklist) first makes drafts.
`validation` brings a draft's values into DICOM's form, `order_matching` finds the stored order that
it refers to, `intake` creates or updates that order, and `repository` saves it.
"""
