"""Print management (PS3.4 Annex H): the SOP classes, films and layout that SCU and SCP share."""
