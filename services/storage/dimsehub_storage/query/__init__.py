"""Searches of the index: C-FIND, the lookups for C-MOVE and C-GET, and the console's exams."""
