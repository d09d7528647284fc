"""The HL7 v2 interface: it receives orders, ADT messages and reports, and sends order status."""
