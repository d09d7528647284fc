"""Print management (PS3.4 Annex H): what the gateway and the print service must agree on."""
