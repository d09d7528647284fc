"""HL7 version 2: orders in, and their status out."""
